"""The explorer's page for a user's own event files."""

import tempfile
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from dmlib.analysis.run import analyze
from dmlib.display.analysis_figures import plane_figure, spectra_figure
from dmlib.display.explorer.panel import Panel
from dmlib.errors import InputError, collecting_warnings
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.detector import Detector
from dmlib.formats.analysis_file import Inputs
from dmlib.formats.readers import read_energies
from dmlib.text import plural, safe_html


class FileRow(widgets.VBox):
    """What an event file cannot say about its detector. Nothing that matters has a default."""

    def __init__(self, name: str, on_change: Any) -> None:
        def box(kind: type, description: str, **more: Any) -> Any:
            field = kind(
                description=description,
                style={"description_width": "initial"},
                layout={"width": "190px"},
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

    def dataset(self, folder: Path) -> Dataset:
        column = self.column.value.strip() or None
        column = int(column) if column and column.isdecimal() else column
        energies = read_energies(
            folder / self.name, column, self.unit.value.strip() or None, decimal=self.decimal.value
        )
        if not (self.target.value.strip() and self.exposure.value and self.q_max.value):
            raise InputError(
                f"{self.name}: read {plural(len(energies), 'event')}. "
                "Enter its target, its exposure and its energy window."
            )
        detector = Detector(
            self.target.value,
            self.exposure.value,
            self.q_min.value,
            self.q_max.value,
            efficiency=self.efficiency.value,
            name=self.name,
        )
        return Dataset(detector, energies)


class UploadPage(widgets.VBox):
    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.upload = widgets.FileUpload(multiple=True, description="Upload")
        self.rows, self.panel = widgets.VBox(), Panel("dmlib-upload", text_first=True)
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
        self.files, self.rows.children, self.upload.value = {}, [], ()
        with self.panel.explaining():
            self.panel.show()

    def add(self, files: dict[str, bytes]) -> None:
        self.files |= {Path(name).name: content for name, content in files.items()}
        known = {row.name: row for row in self.rows.children}
        names = [] if self._analysis_files() else self.files
        self.rows.children = [known.get(name) or FileRow(name, self.refresh) for name in names]
        self.refresh()

    def _analysis_files(self) -> list[str]:
        return [name for name in self.files if name.lower().endswith(".toml")]

    def refresh(self, _: Any = None) -> None:
        with self.panel.explaining(), tempfile.TemporaryDirectory() as name:
            folder, messages = Path(name), list[str]()
            for file, content in self.files.items():
                (folder / file).write_bytes(content)
            if len(analysis_files := self._analysis_files()) > 1:
                raise InputError(
                    f"Upload one analysis file, not {len(analysis_files)}. Press Clear."
                )
            with collecting_warnings(messages):
                datasets = [row.dataset(folder) for row in self.rows.children]
            analysis = analyze(
                folder / analysis_files[0]
                if analysis_files
                else Inputs(datasets, warnings=messages)
            )
            drawn = [spectra_figure(analysis), plane_figure(analysis)]
            self.panel.show(*(pair[0] for pair in drawn if pair), analysis)
