"""The explorer's page for a user's own event files."""

import itertools
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ipywidgets as widgets

from dmlib.analysis.run import Analysis, analyze
from dmlib.display.analysis_report import main_figure, spectra_figure
from dmlib.display.explorer.panel import ALERT_STYLE, Panel
from dmlib.errors import InputError, collecting_warnings, warn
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


#: The form waits this long after the last key.
_PAUSE_S = 1.5
_LARGEST = sys.float_info.max
_LABELS = {
    "target": "Target",
    "exposure_kg_day": "Exposure (kg day)",
    "q_min_kev": "From (keV)",
    "q_max_kev": "To (keV)",
    "efficiency": "Efficiency",
    "background": "Flat background",
    "column": "Column",
    "unit": "Unit",
    "decimal": "Decimal mark",
}
#: The names in a message that stand for a box, and are no ordinary words.
_NAMES = {name: f'"{label}"' for name, label in _LABELS.items() if "_" in name}
#: Jupyter's server drops a message above 10 MB without a word, so only the browser can say so. This
#: button presses the hidden one of ipywidgets, and looks at the files' size before that does.
_UPLOAD_BUTTON = f"""<button class="jupyter-button" onclick="
const alert = this.nextElementSibling, open = HTMLInputElement.prototype.click;
HTMLInputElement.prototype.click = function () {{
  this.addEventListener('change', event => {{
    alert.hidden = [...this.files].reduce((size, file) => size + file.size, 0) < 1e7;
    if (!alert.hidden) event.stopImmediatePropagation();
  }}, {{capture: true, once: true}});
  open.call(this);
}};
this.closest('.dmlib-files').querySelector('.widget-upload').click();
HTMLInputElement.prototype.click = open;
">Upload</button><p hidden role="alert" style="{ALERT_STYLE}">That is more than 10 MB, so it was not
uploaded. Analyse such files with notebook 06.</p>"""


@contextmanager
def _upload_folder() -> Iterator[Path]:
    """A scratch folder for uploaded files. An error about one of them does not show its path."""
    with tempfile.TemporaryDirectory() as name:
        try:
            yield Path(name)
        except InputError as error:
            raise InputError(str(error).replace(name + os.sep, "")) from None


def _as_python(value: Any) -> str:
    return f"dmlib.{value!r}" if isinstance(value, FlatBackground) else repr(value)


class FileRow(widgets.VBox):
    """What an event file cannot say about its detector. Nothing that matters has a default."""

    def __init__(self, name: str, on_change: Any) -> None:
        def box(name: str, kind: type = widgets.Text, **more: Any) -> Any:
            style = {"style": {"description_width": "initial"}, "layout": {"width": "240px"}}
            fields.append(kind(description=_LABELS[name], **style, **more))
            fields[-1].observe(on_change, "value")
            return fields[-1]

        # Numbers are taken as text, since a browser's box for numbers would turn 2,5 into 25.
        fields: list[Any] = []
        self.name = name
        self.target = box("target", placeholder="Ge76, Xe, NaI")
        self.exposure = box("exposure_kg_day")
        self.q_min = box("q_min_kev")
        self.q_max = box("q_max_kev")
        self.efficiency = box("efficiency", value="1")
        self.background = box("background", placeholder="events, or unknown")
        self.column = box("column", placeholder="if in doubt")
        self.unit = box("unit", placeholder="if not keV")
        marks = [("find it", None), (".", "."), (",", ",")]
        self.decimal = box("decimal", widgets.Dropdown, options=marks)
        super().__init__(
            [
                widgets.HTML(f"<b>{safe_html(name)}</b>"),
                widgets.Box(fields, layout={"flex_flow": "row wrap"}),
            ]
        )

    def _number(
        self, box: Any, meaning: str = "a number from 0 up", most: float = _LARGEST
    ) -> float:
        try:
            number = float(box.value)
        except ValueError:
            number = math.nan
        if not 0 <= number <= most:
            hint = " Write a decimal point, and no comma." if "," in box.value else ""
            raise InputError(
                f'{self.name}: "{box.description}" takes {meaning}, not "{box.value}".{hint}'
            )
        return number

    def _reading(self) -> dict[str, Any]:
        """The arguments of `read_energies`."""
        column = self.column.value.strip() or None
        return {
            "column": int(column) if column and column.isdecimal() else column,
            "unit": self.unit.value.strip() or None,
            "decimal": self.decimal.value,
        }

    def _detector(self) -> dict[str, Any]:
        """The arguments of `Detector`."""
        exposure, low, high = map(self._number, (self.exposure, self.q_min, self.q_max))
        background = self.background.value.strip().lower() or None
        if background not in (None, "unknown"):
            events = self._number(self.background, 'a number of events, or "unknown"')
            kg_day_kev = exposure * (high - low)
            # An impossible exposure or window is refused by the detector.
            background = FlatBackground(events / kg_day_kev) if kg_day_kev > 0 else None
        return {
            "target": self.target.value,
            "exposure_kg_day": exposure,
            "q_min_kev": low,
            "q_max_kev": high,
            "efficiency": self._number(self.efficiency, "a fraction of up to 1", most=1),
            "background": background,
            "name": self.name,
        }

    def dataset(self, folder: Path) -> Dataset:
        """The events of this row's file, which lies in `folder`, with its detector."""
        energies = read_energies(folder / self.name, **self._reading())
        needed = (self.target, self.exposure, self.q_min, self.q_max)
        if not all(box.value.strip() for box in needed):
            raise InputError(
                f"{self.name}: read {plural(len(energies), 'event')}. "
                "Enter its target, its exposure and its energy window."
            )
        arguments = self._detector()
        try:
            return Dataset(Detector(**arguments), energies)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def script(self) -> str:
        """The same dataset as Python. Every setting enters as a literal."""
        reading, detector = (
            [f"{key}={_as_python(value)}" for key, value in given.items() if value is not None]
            for given in (self._reading(), self._detector())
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
        self.upload = widgets.FileUpload(multiple=True, layout={"display": "none"})
        self._notes: list[str] = []
        self.rows = widgets.VBox()
        self.panel = Panel("dmlib-upload", _NAMES, text_first=True)
        clear = widgets.Button(description="Clear")
        hint = widgets.HTML(
            "One event file for each experiment, or an analysis file (.toml) with the files it "
            "names. Up to 10 MB at a time. The sliders above do not apply here."
        )
        self.upload.observe(self._receive, "value")
        clear.on_click(self._clear)
        buttons = widgets.HBox([widgets.HTML(_UPLOAD_BUTTON), clear, self.upload])
        super().__init__([hint, buttons, self.rows, self.panel])
        self.add_class("dmlib-files")

    def _receive(self, change: Any) -> None:
        for file in change["new"]:
            self.add({file["name"]: bytes(file["content"])})

    def _clear(self, _: Any) -> None:
        self.files = {}
        self._notes = []
        self.rows.children = []
        self.upload.value = ()
        self.refresh()

    def add(self, files: dict[str, bytes]) -> None:
        """Take more files, each by its name, and analyse them with the others."""
        for given, content in files.items():
            name = self._free_name(Path(Path(given).name), content)
            self.files = self.files | {name: content}
        known = {row.name: row for row in self.rows.children}
        names = [] if self._analysis_files() else self.files
        self.rows.children = [known.get(name) or FileRow(name, self.refresh) for name in names]
        self.refresh()

    def _free_name(self, path: Path, content: bytes) -> str:
        """Another experiment's events under a known name get a name, and a form, of their own."""
        if self.files.get(path.name, content) == content:
            return path.name
        if self._analysis_files():
            self._notes.append(f"The new {path.name} has replaced the earlier one.")
            return path.name
        numbered = (f"{path.stem} ({i}){path.suffix}" for i in itertools.count(2))
        name = next(name for name in numbered if self.files.get(name, content) == content)
        self._notes.append(
            f'There was a {path.name} already, so the new one is a further experiment, "{name}". '
            "To replace a file, press Clear."
        )
        return name

    def _analysis_files(self) -> list[str]:
        return [name for name in self.files if name.lower().endswith(".toml")]

    def refresh(self, _: Any = None) -> None:
        """Analyse the files again, and show the result or the error."""
        self.analysis = None
        self._on_change()
        self.panel.names = {} if self._analysis_files() else _NAMES
        self.panel.start(self._analyse if self.files else self.panel.show, _PAUSE_S)

    def _flattened(self, toml: bytes) -> bytes:
        """An analysis file whose paths lead to the uploaded files, which arrive with no folder."""
        for name in self.files:
            pattern = rb"""(?<=["'])[^"'\n]*[/\\]%s(?=["'])""" % re.escape(name.encode())
            paths = sorted({path.decode(errors="replace") for path in re.findall(pattern, toml)})
            is_bare_too = re.search(rb"""["']%s["']""" % re.escape(name.encode()), toml)
            if paths and (len(paths) > 1 or is_bare_too):
                raise InputError(
                    f"The analysis file names {name} in more than one folder, and an upload has no "
                    "folders. Give those files different names."
                )
            if paths:
                warn(f"The uploaded {name} is taken for {paths[0]}.")
                toml = name.encode().join(re.split(pattern, toml))
        return toml

    def _analyse(self) -> None:
        for note in self._notes:
            warn(note)
        if len(analysis_files := self._analysis_files()) > 1:
            raise InputError(f"Upload one analysis file, not {len(analysis_files)}. Press Clear.")
        with _upload_folder() as folder:
            messages = list[str]()
            readings = list[str]()
            for file, content in self.files.items():
                is_analysis = file in analysis_files
                (folder / file).write_bytes(self._flattened(content) if is_analysis else content)
            with collecting_warnings(messages), recording(readings):
                datasets = [row.dataset(folder) for row in self.rows.children]
            rows = "".join(row.script() for row in self.rows.children)
            analysis = analyze(
                folder / analysis_files[0]
                if analysis_files
                else Inputs(datasets, warnings=messages, readings=readings)
            )
        self.panel.show(main_figure(analysis)[0], spectra_figure(analysis)[0], analysis)
        source = repr(analysis_files[0]) if analysis_files else f"[\n{rows}]"
        self.analysis = analysis
        self.script = _SCRIPT.format(source=source)
        self._on_change()
