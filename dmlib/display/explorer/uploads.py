"""The explorer's page for a user's own event files."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from dmlib.analysis.run import Analysis, analyze
from dmlib.display.analysis_report import main_figure, spectra_figure
from dmlib.display.explorer.panel import Panel
from dmlib.errors import InputError, collecting_warnings
from dmlib.experiment.backgrounds import FlatBackground
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.formats.analysis_file import Inputs
from dmlib.formats.column_units import recording
from dmlib.formats.event_lists import read_energies
from dmlib.text import plural, safe_html

_SCRIPT = """\
import dmlib

analysis = dmlib.analyze({source})
print(analysis)
dmlib.display.show_figure(analysis.plot())
"""


def _as_python(value: Any) -> str:
    return f"dmlib.{value!r}" if isinstance(value, FlatBackground) else repr(value)


class FileRow(widgets.VBox):
    """What an event file cannot say about its detector. Nothing that matters has a default."""

    def __init__(self, name: str, on_change: Any) -> None:
        def box(kind: type, description: str, **more: Any) -> Any:
            field = kind(
                description=description,
                style={"description_width": "initial"},
                layout={"width": "240px"},
                **more,
            )
            if field.has_trait("continuous_update"):
                field.continuous_update = False
            field.observe(on_change, "value")
            return field

        self.name = name
        self.target = box(widgets.Text, "Target", placeholder="Ge76, Xe, NaI")
        self.exposure = box(widgets.FloatText, "kg day")
        self.q_min = box(widgets.FloatText, "From keV")
        self.q_max = box(widgets.FloatText, "To keV")
        self.efficiency = box(widgets.FloatText, "Efficiency", value=1)
        self.background = box(widgets.Text, "Flat background", placeholder="events, or unknown")
        self.column = box(widgets.Text, "Column", placeholder="if in doubt")
        self.unit = box(widgets.Text, "Unit", placeholder="if not keV")
        self.decimal = box(
            widgets.Dropdown, "Decimal mark", options=[("find it", None), (".", "."), (",", ",")]
        )
        fields = [
            self.target,
            self.exposure,
            self.q_min,
            self.q_max,
            self.efficiency,
            self.background,
            self.column,
            self.unit,
            self.decimal,
        ]
        super().__init__(
            [
                widgets.HTML(f"<b>{safe_html(name)}</b>"),
                widgets.Box(fields, layout={"flex_flow": "row wrap"}),
            ]
        )

    def _arguments(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Those of `read_energies`, and those of `Detector`."""
        column = self.column.value.strip() or None
        reading = {
            "column": int(column) if column and column.isdecimal() else column,
            "unit": self.unit.value.strip() or None,
            "decimal": self.decimal.value,
        }
        return reading, {
            "target": self.target.value,
            "exposure_kg_day": self.exposure.value,
            "q_min_kev": self.q_min.value,
            "q_max_kev": self.q_max.value,
            "efficiency": self.efficiency.value,
            "background": self._background(),
            "name": self.name,
        }

    def _background(self) -> FlatBackground | str | None:
        """The background box: empty, "unknown", or the events of a flat background."""
        text = self.background.value.strip().lower()
        if text in ("", "unknown"):
            return text or None
        try:
            events = float(text)
        except ValueError:
            raise InputError(
                f'{self.name}: the background is a number of events, or "unknown", not "{text}".'
            ) from None
        kg_day_kev = self.exposure.value * (self.q_max.value - self.q_min.value)
        # An exposure or a window that is still missing is asked for by `dataset`.
        return FlatBackground(events / kg_day_kev) if kg_day_kev > 0 else None

    def dataset(self, folder: Path) -> Dataset:
        """The events of this row's file, which lies in `folder`, with its detector."""
        reading, detector = self._arguments()
        energies = read_energies(folder / self.name, **reading)
        if not (self.target.value.strip() and self.exposure.value and self.q_max.value):
            raise InputError(
                f"{self.name}: read {plural(len(energies), 'event')}. "
                "Enter its target, its exposure and its energy window."
            )
        return Dataset(Detector(**detector), energies)

    def script(self) -> str:
        """The same dataset as Python. Every setting enters as a literal."""
        reading, detector = (
            [f"{key}={_as_python(value)}" for key, value in given.items() if value is not None]
            for given in self._arguments()
        )
        return (
            f"    dmlib.Dataset(\n        dmlib.Detector({', '.join(detector)}),\n"
            f"        dmlib.read_energies({', '.join([repr(self.name), *reading])}),\n    ),\n"
        )


class UploadPage(widgets.VBox):
    """A button to upload files, a form for each, and their analysis."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.script = ""
        self.analysis: Analysis | None = None
        self.files: dict[str, bytes] = {}
        self.upload = widgets.FileUpload(multiple=True, description="Upload")
        self.rows = widgets.VBox()
        self.panel = Panel("dmlib-upload", text_first=True)
        clear = widgets.Button(description="Clear")
        hint = widgets.HTML(
            "One event file for each experiment, or an analysis file (.toml) with the files it "
            "names. Up to 10 MB at a time. The sliders above do not apply here."
        )
        self.upload.observe(self._receive, "value")
        clear.on_click(self._clear)
        super().__init__([hint, widgets.HBox([self.upload, clear]), self.rows, self.panel])

    def _receive(self, change: Any) -> None:
        if change["new"]:
            self.add({file["name"]: bytes(file["content"]) for file in change["new"]})

    def _clear(self, _: Any) -> None:
        self.files = {}
        self.rows.children = []
        self.upload.value = ()
        with self.panel.explaining():
            self.panel.show()
        self.analysis = None
        self._on_change()

    def add(self, files: dict[str, bytes]) -> None:
        """Take more files, each by its name, and analyse them with the others."""
        self.files |= {Path(name).name: content for name, content in files.items()}
        known = {row.name: row for row in self.rows.children}
        names = [] if self._analysis_files() else self.files
        self.rows.children = [known.get(name) or FileRow(name, self.refresh) for name in names]
        self.refresh()

    def _analysis_files(self) -> list[str]:
        return [name for name in self.files if name.lower().endswith(".toml")]

    def refresh(self, _: Any = None) -> None:
        """Analyse the files again, and show the result or the error."""
        self.analysis = None
        with self.panel.explaining(), tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            messages = list[str]()
            readings = list[str]()
            for file, content in self.files.items():
                (folder / file).write_bytes(content)
            if len(analysis_files := self._analysis_files()) > 1:
                raise InputError(
                    f"Upload one analysis file, not {len(analysis_files)}. Press Clear."
                )
            with collecting_warnings(messages), recording(readings):
                datasets = [row.dataset(folder) for row in self.rows.children]
            analysis = analyze(
                folder / analysis_files[0]
                if analysis_files
                else Inputs(datasets, warnings=messages, readings=readings),
                progress=False,
            )
            self.panel.show(main_figure(analysis)[0], spectra_figure(analysis)[0], analysis)
            rows = "".join(row.script() for row in self.rows.children)
            source = repr(analysis_files[0]) if analysis_files else f"[\n{rows}]"
            self.analysis = analysis
            self.script = _SCRIPT.format(source=source)
        self._on_change()
