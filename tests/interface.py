"""What a program can call, as plain data. To pin a release, run this on its package:

python tests/interface.py > tests/data/releases/VERSION.json
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import nbformat

import dmlib
from dmlib import display
from dmlib.cli import main
from dmlib.workbook import bundled

PUBLISHED_LIMIT = Path(__file__).parent / "data" / "format_1_in_0.2.0" / "limit.csv"
DEEP_IMPORTS = [
    "dmlib.analysis.tolerance:tolerated_background_events",
    "dmlib.analysis.tolerance:tolerated_resolution_kev",
    "dmlib.display.explorer:Explorer",
    "dmlib.physics.nuclei:vmin_km_s",
    "dmlib.workbook:bundled",
    "dmlib.workbook:sweep",
]


def arguments(function):
    """[name, kind, default] for each argument."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    """The public attributes that dmlib gives a class, each with its arguments."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("dmlib")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return {
        name: arguments(member) if inspect.isroutine(member := getattr(kind, name, None)) else []
        for name in sorted(names)
        if not name.startswith("_")
    }


def results():
    """One of each kind of result, by the call that gives it."""
    wimp, halo = dmlib.Wimp(30, 1e-44, 0.01, 0.01), dmlib.named_halo("paper")
    si = dmlib.Wimp(30, 1e-44)
    detectors = [dmlib.Detector(target, q_min_kev=1) for target in ("F19", "Ge73")]
    pair = [dmlib.simulate(d, si, halo, seed=1, n_events=100) for d in detectors]
    spin = [dmlib.simulate(d, wimp, halo, seed=1, n_events=100) for d in detectors]
    analysis, fit = dmlib.analyze(pair), dmlib.fit_conventional(pair, halo)
    band = dmlib.estimate_coupling(pair[0], [20, 30]).sigma_cm2
    tabulated = dmlib.TabulatedDetector("Xe", 1000, [0, 5, 30], [0, 1, 1], background=[3.0])
    counted = dmlib.Dataset.from_counts(tabulated, 4)
    return {
        "analyze.likelihood": dmlib.analyze(counted).likelihood,
        "Dataset.from_counts": counted,
        "TabulatedDetector": tabulated,
        "analyze": analysis,
        "analyze.experiments": analysis.experiments[0],
        "compatible_range": dmlib.compatible_range([20, 30], band, band),
        "confidence_region": analysis.regions[0],
        "coupling_ratio_region": dmlib.coupling_ratio_region(pair),
        "estimate_an_over_ap": dmlib.estimate_an_over_ap(spin),
        "estimate_coupling": dmlib.estimate_coupling(pair[0], 30),
        "estimate_mass.curve": analysis.mass.curve,
        "estimate_sd_coupling": dmlib.estimate_sd_coupling(spin[0], 30),
        "expected_upper_limit": dmlib.expected_upper_limit(pair[0].detector, 30, halo),
        "fit_conventional": fit,
        "fit_conventional.surface": fit.surface(),
        "nucleus": dmlib.nucleus("Ge73"),
        "Detector.target": detectors[0].target,
        "plan_exposure": dmlib.plan_exposure(detectors, si, halo, 0.2),
        "read_limit": dmlib.read_limit(PUBLISHED_LIMIT),
        "reconstruct_halo": analysis.halo_shape,
        "simulate": pair[0],
        "spectrum_sums": dmlib.spectrum_sums(pair[0]),
        "spectrum_sums.first_bin": dmlib.spectrum_sums(pair[0]).first_bin,
    }


def notebook_parameters(path):
    (cell,) = (
        c for c in nbformat.read(path, 4).cells if "parameters" in c.metadata.get("tags", [])
    )
    values = {}
    exec(cell.source, {}, values)
    return {name: value for name, value in values.items() if not name.startswith("_")}


def describe():
    names = {f"dmlib:{name}": getattr(dmlib, name) for name in dmlib.__all__}
    names |= {f"dmlib.display:{name}": getattr(display, name) for name in display.__all__}
    for path in DEEP_IMPORTS:
        module, name = path.split(":")
        names[path] = getattr(importlib.import_module(module), name)
    calls = {path: arguments(value) if callable(value) else [] for path, value in names.items()}
    kinds = {path: members(value) for path, value in names.items() if inspect.isclass(value)}
    for call, result in results().items():
        plain = {name: [] for name in vars(result) if not name.startswith("_")}
        kinds[f"result of {call}"] = plain | members(type(result))
    for path, found in kinds.items():
        calls |= {f"{path}.{name}": listed for name, listed in found.items()}
    flags = {
        f"{name} {option}": [p.nargs, p.multiple, repr(p.to_info_dict()["default"])]
        for name, command in main.commands.items()
        for p in command.params
        for option in p.opts
    }
    parameters = {
        f"{path.stem} {name}": value
        for path in sorted(bundled("notebooks").glob("*.ipynb"))
        for name, value in notebook_parameters(path).items()
    }
    return {"calls": calls, "flags": flags, "parameters": parameters}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in found.items())
        for part, found in describe().items()
    ]
    print("{" + "\n},\n".join(parts) + "\n}}")
