"""Every notebook at random parameters, within the ranges that it states.

    python benchmarks/random_parameters.py [--sets 20] [--out FOLDER] [NUMBER...]

A parameter's comment ends with its range, as in "(6 to 1000)". A run is good if it ends, or stops
with one of dmlib's own errors, and prints no "nan" and no error of zero. FOLDER gets what each run
printed, and the figures of the first two. The cells run in this process, to save the imports.
"""

import argparse
import io
import re
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import numpy as np
from IPython.core.interactiveshell import InteractiveShell

import dmlib
from dmlib.workbook import find_notebooks

HALOS = ["paper", "standard", "dark_disk", "stream"]
PAIRS = [["Si28", "Ge76"], ["Ar40", "Ge76"], ["Si", "Ge"], ["Ar", "Xe"], ["F19", "I127"]]
#: The values of the parameters that are no numbers.
CHOICES = {
    "halo": HALOS,
    "example_halo": HALOS,
    "halos": [[halo] for halo in HALOS],
    "form_factor": ["woods_saxon", "helm"],
    "sd_form_factor": ["thin_shell", "shell_model"],
    "target": ["Ge76", "Si28", "Ar", "Xe132"],
    "targets": PAIRS,
    "mass_targets": PAIRS,
    "natural_pairs": [[pair] for pair in PAIRS],
    "proton_target": ["F19", "Na23"],
    "neutron_target": ["Ge73", "Xe129"],
    "analysis_file": [
        str(path) for path in dmlib.workbook.bundled("examples").glob("[cs][du]*.toml")
    ],
}
N_EXPERIMENTS = 40
#: A list of numbers gets this many.
LIST_LENGTH = 2
_RANGE = re.compile(r"(\w+): (\w+) = .* \((\S+) to (\S+)\)$")
_BAD_OUTPUT = re.compile(r"(?i)\bnan\b|(?:± ?|\d [+-])0(?:\.0+)?(?![\d.])|RuntimeWarning")


def random_parameters(source, rng):
    """A value for each parameter of a cell that has a range or a choice."""
    drawn = {"n_experiments": N_EXPERIMENTS, "seed": int(rng.integers(1000))}
    for line in source.splitlines():
        if stated := _RANGE.match(line):
            name, kind, low, high = stated[1], stated[2], float(stated[3]), float(stated[4])
            scale = np.geomspace if low > 0 else np.linspace
            values = [
                float(f"{x:.3g}") for x in rng.choice(scale(low, high, 41), LIST_LENGTH, False)
            ]
            drawn[name] = sorted(values) if kind == "list" else values[0]
        elif options := CHOICES.get(line.partition(":")[0]):
            drawn[line.partition(":")[0]] = options[rng.integers(len(options))]
    return drawn


def run(path, number, figure_dir=None):
    """How one run has ended, and what it has printed."""
    shell = InteractiveShell.instance()
    shell.reset()
    shell.showtraceback = lambda *_, **__: None
    ending = "ends"
    with redirect_stdout(printed := io.StringIO()), warnings.catch_warnings():
        warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
        for i, cell in enumerate(nbformat.read(path, 4).cells):
            if cell.cell_type != "code":
                continue
            error = shell.run_cell(cell.source).error_in_exec
            if error:
                kind = "stops" if isinstance(error, dmlib.DmlibError) else "CRASHES"
                ending = f"{kind} in cell {i}: {error!r}"
                break
            if "parameters" in cell.metadata.get("tags", []):
                drawn = random_parameters(
                    cell.source, np.random.default_rng([int(path.stem[:2]), number])
                )
                print(drawn)
                shell.user_ns.update(drawn, figure_dir=figure_dir)
    text = printed.getvalue()
    if bad := _BAD_OUTPUT.search(text):
        line = text[text.rfind("\n", 0, bad.start()) + 1 :].partition("\n")[0]
        ending = f"PRINTS {line.strip()!r}, and {ending}"
    return ending, text


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("notebooks", nargs="*")
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of some sets")
    parser.add_argument("--out", type=Path, default="results/random_parameters")
    arguments = parser.parse_args()
    out = arguments.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    n_bad = 0
    for path in [path.resolve() for path in find_notebooks(arguments.notebooks)]:
        for number in arguments.only or range(arguments.sets):
            name = f"{path.stem[:2]}_{number:02}"
            with TemporaryDirectory() as folder, chdir(folder):
                ending, text = run(path, number, str(out / name) if number < 2 else None)
            (out / f"{name}.txt").write_text(f"{text}\n{ending}\n", encoding="utf-8")
            print(name, ending, flush=True)
            n_bad += ending.startswith(("CRASHES", "PRINTS"))
    raise SystemExit(f"{n_bad} runs are bad." if n_bad else 0)


if __name__ == "__main__":
    main()
