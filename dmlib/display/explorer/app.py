"""Sliders over full Monte Carlo studies."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import isfinite
from pathlib import Path
from typing import Any

import ipywidgets as widgets
from IPython.display import display
from matplotlib.figure import Figure

from dmlib.display.explorer.controls import as_shown, controls_of, slider_style, with_readout
from dmlib.display.explorer.panel import Panel
from dmlib.display.explorer.settings import Settings
from dmlib.display.explorer.uploads import UploadPage
from dmlib.display.figure_tools import save_beside
from dmlib.errors import DmlibError, InputError, collecting_warnings, warn
from dmlib.estimators.result_text import SYMBOLS
from dmlib.studies.forecast import plan_exposure
from dmlib.studies.monte_carlo import Estimator
from dmlib.text import Table, percent, rounded, safe_html

_COPY_BUTTON = (
    '<button class="jupyter-button" onclick="const box = this.closest(\'.dmlib-take\')'
    ".querySelector('textarea'); navigator.clipboard.writeText(box.value)\">"
    "Copy the Python</button>"
)
#: A saved notebook keeps a widget that its next kernel does not know. This hides JupyterLab's error
#: about that. It is itself hidden while the explorer is alive, as is the still picture after it.
_WITHOUT_A_KERNEL = """<style>
.jp-OutputArea:has(.dmlib-explorer) .dmlib-asleep,
.jp-OutputArea:has(.dmlib-explorer) .jp-OutputArea-child:has(.dmlib-asleep) + .jp-OutputArea-child,
.jp-OutputArea:has(.dmlib-asleep):not(:has(.dmlib-explorer)) .jp-OutputArea-output.jupyter-widgets
{display:none}</style>
<p class="dmlib-asleep">Run this notebook to start the explorer.</p>"""
_NAMES = {
    "q_min_kev": "the threshold",
    "q_max_kev": "the cut-off",
    "n_events": "the signal",
    "resolution_kev": "the resolution",
}


class Explorer(widgets.VBox):
    """Sliders over a Monte Carlo study, a planner of exposures, and a form for your own events.

    Parameters
    ----------
    estimators : dict, optional
        Functions of your own, as `run_study` takes them, by their names for the menu. The explorer
        starts with the first.
    **settings
        The first values of the controls, such as `targets`, `mass_gev`, `halo`, `q_min_kev`,
        `q_max_kev`, `n_events`, `n_experiments`, `estimator` and `seed`.
    """

    def __init__(
        self, *, estimators: Mapping[str, Estimator] | None = None, **settings: Any
    ) -> None:
        if isinstance(estimators, Mapping) and estimators:
            settings.setdefault("estimator", next(iter(estimators)))
        self._start = start = Settings(**settings, estimators=estimators or {})
        self._experiment = start.experiment
        self._variables: dict[str, Any] = {}
        self.controls = controls_of(start)
        self.view = Panel("dmlib-view", _NAMES)
        self.plan = Panel("dmlib-plan", _NAMES)
        self.uploads = UploadPage(self._follow_upload)
        self._alert = widgets.HTML()
        self.precision = widgets.IntSlider(20, 2, 40, description="Precision (%)", **slider_style())
        self.code = widgets.Textarea(rows=20, layout={"width": "98%"})
        self.saved = widgets.HTML()
        self.source = widgets.HTML()
        self._exports_upload = False
        self.another = widgets.Button(
            description="Draw another experiment", layout={"width": "200px"}
        )
        self.save = widgets.Button(description="Save the figure")

        for control in self.controls.values():
            control.observe(self._start_study, "value")
        self.precision.observe(self._refresh_plan, "value")
        self.another.on_click(self._draw_another)
        self.save.on_click(self._save)
        take_away = widgets.VBox(
            [
                self.source,
                widgets.HBox([self.save, widgets.HTML(_COPY_BUTTON), self.saved]),
                self.code,
            ]
        )
        take_away.add_class("dmlib-take")
        pages = {
            "Explore": widgets.VBox([self.view, self.another]),
            "Plan": widgets.VBox([with_readout(self.precision, self._alert), self.plan]),
            "Your events": self.uploads,
            "Take it away": take_away,
        }
        controls = widgets.Box(
            [with_readout(control, self._alert) for control in self.controls.values()],
            layout={"flex_flow": "row wrap"},
        )
        self.tabs = widgets.Tab(list(pages.values()), titles=list(pages))
        self.tabs.observe(self._turn_page, "selected_index")
        super().__init__([controls, self._alert, self.tabs])
        self.add_class("dmlib-explorer")
        self.refresh()

    @property
    def settings(self) -> Settings:
        """The present values of the controls."""
        chosen = {name: control.value for name, control in self.controls.items()}
        chosen["targets"] = list(chosen["targets"])
        # The logarithmic sliders are rounded as their readouts are.
        for name in ("mass_gev", "sigma_si_cm2", "n_events"):
            chosen[name] = as_shown(chosen[name])
        experiment = self._experiment % chosen["n_experiments"]
        return replace(self._start, **chosen, experiment=experiment)

    @property
    def figure(self) -> Figure | None:
        """The figure on view, or None if the settings are impossible."""
        self.view.wait()
        return self._variables.get("figure")

    def refresh(self, _: Any = None) -> None:
        """Run the study again, and redraw it."""
        self._start_study()
        self.view.wait()

    def _start_study(self, _: Any = None) -> None:
        self.view.start(partial(self._study, self.settings))
        self._refresh_plan()

    def _study(self, settings: Settings) -> None:
        self._variables = {}
        self._export(upload=self._page == "Your events")
        *first_looks, whole = settings.stages()
        for few in first_looks:
            with collecting_warnings([]), suppress(DmlibError), self.view.reporting(0):
                found = few.run()
                status = f"These are {few.n_experiments} experiments. Working on the rest…"
                self.view.show(found["figure"], _table(few, found), status=status)
        self._variables = found = whole.run()
        self.view.show(found["figure"], _table(whole, found))

    @property
    def _page(self) -> str:
        return str(self.tabs.titles[self.tabs.selected_index or 0])

    def _turn_page(self, _: Any) -> None:
        if self._page == "Plan":
            self._refresh_plan()
        elif self._page != "Take it away":
            self._export(upload=self._page == "Your events")

    def _follow_upload(self) -> None:
        self._export(upload=True)

    def _export(self, upload: bool) -> None:
        """Point "Take it away" at what was last on view."""
        self._exports_upload = upload and self.uploads.analysis is not None
        self.saved.value = ""
        if self._exports_upload:
            self.source.value = (
                "This is <b>your uploaded analysis</b>. The Python needs its files beside it."
            )
            self.code.value = self.uploads.script
        else:
            self.source.value = "This is <b>the simulation</b> on the Explore page."
            self.code.value = self.settings.script() + "display.show_figure(figure)\n"

    def table(self) -> Table:
        """The ensemble's summary, beside what the one experiment on view found."""
        if self.figure is None:
            raise InputError(f"There is no result for these settings. {self.view.cause}")
        return _table(self.settings, self._variables)

    def _refresh_plan(self, _: Any = None) -> None:
        # A plan is tried out in simulation, which is too slow for a page that is not on view.
        self.plan.start(self._plan if self._page == "Plan" else self.plan.show)

    def _plan(self) -> None:
        if not self._variables:
            raise InputError("These settings are impossible; the Explore page says why.")
        detectors, wimp, halo = (self._variables[k] for k in ("detectors", "wimp", "halo"))
        self.plan.show(plan_exposure(detectors, wimp, halo, self.precision.value / 100))
        warn(
            "For a conditional 1σ interval of this half-width in ln m, equal counts, and these "
            "background rates."
        )

    def _draw_another(self, _: Any) -> None:
        self._experiment += 1
        self._start_study()

    def _save(self, _: Any) -> None:
        self.uploads.panel.wait()
        self.view.wait()
        analysis = self.uploads.analysis if self._exports_upload else None
        if (figure := analysis.plot() if analysis else self.figure) is None:
            self.saved.value = "There is no figure for these settings."
            return
        try:
            stem = save_beside(figure, "explorer")
            if analysis:
                Path(f"{stem}.json").write_text(analysis.to_json(), encoding="utf-8")
            kinds = ".png, .pdf and .json" if analysis else ".png and .pdf"
            self.saved.value = f"Saved {stem}{kinds} beside the notebook."
        except OSError as error:
            self.saved.value = safe_html(f"Could not save: {error}")

    def _ipython_display_(self) -> None:
        still = self._repr_mimebundle_()
        live = {kind: still.pop(kind) for kind in list(still) if "widget" in kind}
        for output in (live, {"text/html": _WITHOUT_A_KERNEL}, still):
            display(output, raw=True)

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """The live widget, with a still picture for wherever there is no kernel."""
        bundle = super()._repr_mimebundle_(**kwargs)
        if self.figure is None:
            return bundle | {
                "text/plain": "These settings are impossible. Run the cell to see why."
            }
        return bundle | {
            "image/png": bytes(self.view.pictures[0].value),
            "text/plain": repr(self.table()),
        }


def _error_text(share: float) -> str:
    """Nothing if it would read as zero, as when all the experiments give the same answer."""
    return f" ± {share:.1%}" if round(share, 3) else ""


def _table(settings: Settings, variables: dict[str, Any]) -> Table:
    found = variables["summary"]
    one = variables["ensemble"].experiment(settings.experiment)
    bias = f"{found['bias']:+.1%}{_error_text(found['bias_error'])}"
    coverage = f"{found['coverage']:.1%}{_error_text(found['coverage_error'])}"
    exposures = (rounded(batch.detector.exposure_kg_day) for batch in variables["batches"])
    symbol = "m" if one.quantity == "mass_gev" else SYMBOLS[one.quantity]
    unit = f" ({one.unit})" if one.unit else ""
    cells = {
        "Bias": bias if isfinite(found["bias"] + found["bias_error"]) else "not defined",
        f"Half-width in ln {symbol}": rounded(found["width"])
        if isfinite(found["width"])
        else "open",
        f"Coverage (nominal {percent(one.cl)})": coverage,
        "No answer": found["n_failed"],
        f"Experiment {settings.experiment + 1}{unit}": one.interval_text(),
        "Exposures (kg day)": ", ".join(exposures),
    }
    return Table(list(cells), [list(cells.values())], settings.remark)
