"""The command line."""

import io
import signal
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from dmlib.analysis.run import analyze as run_analysis
from dmlib.errors import DmlibError, InputError, collecting_warnings
from dmlib.experiment.backgrounds import FlatBackground
from dmlib.experiment.detector import Detector
from dmlib.experiment.expectation import expected_events, with_expected_events
from dmlib.experiment.simulation import check_size
from dmlib.experiment.simulation import simulate as run_simulation
from dmlib.formats.mock_files import write_mock
from dmlib.formats.raw_files import read_bytes
from dmlib.formats.text_files import decode
from dmlib.formats.yaml_files import load_yaml, plain_value
from dmlib.physics.halos import HALOS
from dmlib.physics.wimp import Wimp
from dmlib.text import plural
from dmlib.version import __version__

_MAX_MOCK_EVENTS = 4_000_000  # So that the file stays within what the reader takes.
_PATH = click.Path(path_type=Path)
_force = click.option("--force", is_flag=True, help="Overwrite files that exist.")


class _Commands(click.Group):
    """Turns the errors that users can cause into one message and exit status 1."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # A code page may lack Greek.
        # Unwind on SIGTERM as on Ctrl-C, so that kernels and scratch folders are cleared away.
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (DmlibError, OSError) as error:
            raise click.ClickException(str(error)) from None
        finally:
            signal.signal(signal.SIGTERM, previous)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="dmlib")
def main() -> None:
    """WIMP mass and couplings from recoil energies, without assuming a halo."""


def _parameter_value(text: str) -> Any:
    """A number, a truth value or a [list]; anything else stays the text that was typed."""
    if text.startswith("[") and text.endswith("]"):
        with suppress(InputError):
            return load_yaml(text, "-p")
    return plain_value(text)


def _read_parameters(path: Path) -> dict[str, Any]:
    given = load_yaml(decode(read_bytes(path), path.name), str(path)) or {}
    if not isinstance(given, dict):
        raise InputError(f'{path} must hold lines of "name: value".')
    return given


@main.command()
@click.argument("notebooks", nargs=-1)
@click.option(
    "-p",
    "--parameter",
    "pairs",
    nargs=2,
    multiple=True,
    metavar="NAME VALUE",
    help="Set a parameter; a list is written '[25, 100]'.",
)
@click.option(
    "--sweep",
    "swept",
    nargs=2,
    multiple=True,
    metavar="NAME VALUES",
    help="Run one notebook at each of these values, as in 50,500. Repeat it for a grid.",
)
@click.option("-f", "--parameters-file", type=_PATH, help="Parameters in YAML; -p overrides them.")
@click.option("--out", type=_PATH, default="results", help="Gets executed/ and figures/.")
@click.option("--force", is_flag=True, help="Run every point of a sweep again.")
@click.option(
    "--jobs", type=int, help="Notebooks that run at once.  [default: one to a core, up to 4]"
)
def reproduce(
    notebooks: tuple[str, ...],
    pairs: tuple[tuple[str, str], ...],
    parameters_file: Path | None,
    out: Path,
    swept: tuple[tuple[str, str], ...] = (),
    force: bool = False,
    jobs: int | None = None,
) -> None:
    """Run NOTEBOOKS (numbers, names, paths or figures; all by default) with papermill."""
    from dmlib.workbook import reproduce as run_notebooks

    parameters = _read_parameters(parameters_file) if parameters_file else {}
    parameters |= {name: _parameter_value(text) for name, text in pairs}
    for name in _repeated(pairs):
        click.echo(
            f"Warning: -p {name} is given more than once, and only the last counts. To run each "
            f"value, use --sweep {name} A,B.",
            err=True,
        )
    if swept:
        _sweep(notebooks, swept, parameters, out, force=force, n_jobs=jobs)
        return
    if force:
        click.echo("Warning: --force is for a sweep. Any other run reuses nothing.", err=True)
    with _echoing_warnings():
        paths = run_notebooks(notebooks, parameters, out, jobs)
    for path in paths:
        click.echo(f"Ran {path.name}" + ("" if path.is_absolute() else f" from {path.parent}/"))
    click.echo(f"Executed copies: {out / 'executed'}\nFigures and their numbers: {out / 'figures'}")


@contextmanager
def _echoing_warnings() -> Iterator[list[str]]:
    """Print the warnings of the work inside as sentences, also if it ends in an error."""
    messages: list[str] = []
    try:
        with collecting_warnings(messages):
            yield messages
    finally:
        for message in messages:
            click.echo(f"Warning: {message}", err=True)


def _repeated(pairs: tuple[tuple[str, str], ...]) -> list[str]:
    return [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]


def _sweep(
    notebooks: tuple[str, ...],
    swept: tuple[tuple[str, str], ...],
    parameters: dict[str, Any],
    out: Path,
    **options: Any,
) -> None:
    from dmlib.workbook.sweeps import FAILED_POINT, sweep

    if len(notebooks) != 1:
        raise InputError("--sweep takes one notebook, as in: dmlib reproduce 03 --sweep seed 1,2")
    if twice := _repeated(swept):
        raise InputError(
            f"--sweep {twice[0]} is given twice. List all its values once, as in 50,500."
        )
    grid = {name: load_yaml(f"[{text}]", f"--sweep {name}") for name, text in swept}
    with _echoing_warnings() as messages:
        tables = sweep(notebooks[0], grid, parameters, out=out, **options)
    for name in tables:
        click.echo(out / "sweep" / f"{name}.csv")
    click.echo(f"Each point's notebook and figures: {out / 'sweep' / 'points'}")
    if n_failed := sum(message.startswith(FAILED_POINT) for message in messages):
        raise DmlibError(f"The tables lack {plural(n_failed, 'point')} that failed.")


@main.command()
@click.argument("analysis_file", type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
@click.option("--report", type=_PATH, metavar="DIR", help="Write an HTML page, figures and JSON.")
def analyze(analysis_file: Path, as_json: bool, report: Path | None) -> None:
    """Analyse the measured events that ANALYSIS_FILE describes."""
    analysis = run_analysis(analysis_file)
    click.echo(analysis.to_json() if as_json else repr(analysis))
    if report:
        from dmlib.display import write_report

        click.echo(f"Report: {write_report(analysis, report)}", err=True)


@main.command()
@click.argument("folder", type=_PATH)
@click.option(
    "-t",
    "--target",
    "targets",
    multiple=True,
    default=["Si28", "Ge76"],
    help="Repeat for each experiment.",
)
@click.option("--mass-gev", default=50.0)
@click.option("--sigma-si-cm2", default=1e-44)
@click.option("--halo", type=click.Choice(list(HALOS)), default="paper")
@click.option(
    "--n-events", type=float, help="Expected WIMP events in each experiment.  [default: 50]"
)
@click.option(
    "--exposure-kg-day",
    type=float,
    multiple=True,
    help="In place of --n-events: one for all, or one for each target.",
)
@click.option("--q-min-kev", default=0.0)
@click.option("--q-max-kev", default=100.0)
@click.option("--form-factor", default="woods_saxon")
@click.option("--efficiency", default=1.0)
@click.option("--resolution-kev", default=0.0)
@click.option("--background-per-kg-day-kev", default=0.0, help="A flat background.")
@click.option("--seed", type=int, default=1)
@_force
def simulate(
    folder: Path,
    targets: tuple[str, ...],
    mass_gev: float,
    sigma_si_cm2: float,
    halo: str,
    n_events: float | None,
    exposure_kg_day: tuple[float, ...],
    background_per_kg_day_kev: float,
    seed: int,
    force: bool,
    **settings: Any,
) -> None:
    """Write mock event files into FOLDER, with the analysis file that reads them."""
    if exposure_kg_day and (n_events is not None or len(exposure_kg_day) not in (1, len(targets))):
        raise InputError("Give --n-events, or one --exposure-kg-day, or one for each target.")
    model = Wimp(mass_gev, sigma_si_cm2), HALOS[halo]
    background = FlatBackground(background_per_kg_day_kev) if background_per_kg_day_kev else None
    datasets = []
    messages = list[str]()
    with collecting_warnings(messages):
        for i, target in enumerate(targets):
            name = f"{target} ({i + 1})" if targets.count(target) > 1 else None
            detector = Detector(target, background=background, name=name, **settings)
            if exposure_kg_day:
                detector = detector.replace(
                    exposure_kg_day=exposure_kg_day[i % len(exposure_kg_day)]
                )
            else:
                detector = with_expected_events(
                    detector, *model, 50 if n_events is None else n_events
                )
            check_size(
                1, expected_events(detector, *model) + detector.background_events, _MAX_MOCK_EVENTS
            )
            datasets.append(run_simulation(detector, *model, seed=seed))
    note = f"Simulated: {mass_gev:g} GeV, {sigma_si_cm2:g} cm2, halo {halo}, seed {seed}."
    path = write_mock(folder, datasets, halo, note, force)
    for line in [
        *messages,
        *(f"{data.detector.name}: {plural(data.n_events, 'event')}" for data in datasets),
    ]:
        click.echo(line)
    click.echo(f"Next: dmlib analyze {path}")


@main.command()
@click.argument("folder", type=_PATH)
@_force
def init(folder: Path, force: bool) -> None:
    """Copy the notebooks and the examples into FOLDER."""
    from dmlib.workbook import copy_workbook

    copy_workbook(folder, force)
    click.echo(f"Next: jupyter lab {folder / 'notebooks'}")
