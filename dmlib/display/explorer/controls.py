"""The explorer's sliders, menus and tick boxes."""

from math import log10, nan
from typing import Any

import ipywidgets as widgets
import traitlets

from dmlib.display.explorer.panel import ALERT_STYLE
from dmlib.display.explorer.settings import Settings
from dmlib.physics.halos import HALOS
from dmlib.text import safe_html

_TARGETS = ["F19", "Si28", "Si", "Ar40", "Ar", "Ge76", "Ge", "I127", "Xe136", "Xe"]


class TargetBoxes(widgets.HBox):
    """A tick box for each target. `value` lists the ticked ones."""

    value: Any = traitlets.List()

    def __init__(self, chosen: list[str]) -> None:
        # The chosen targets keep their order, on which an estimator may depend.
        in_order = iter(chosen)
        names = [next(in_order) if n in chosen else n for n in dict.fromkeys(_TARGETS + chosen)]
        self.boxes = {
            name: widgets.Checkbox(
                name in chosen,
                description=name,
                indent=False,
                layout={"width": "auto", "margin": "2px 8px"},
            )
            for name in names
        }
        super().__init__(
            [widgets.Label("Targets"), *self.boxes.values()], layout={"margin": "0 0 0 64px"}
        )
        for box in self.boxes.values():
            box.observe(self._collect, "value")
        self._collect()

    def _collect(self, _: Any = None) -> None:
        self.value = [name for name, box in self.boxes.items() if box.value]


def as_shown(value: float) -> float:
    """A slider's value to the three digits of its readout."""
    return float(f"{value:.3g}")


def with_readout(control: Any, alert: widgets.HTML) -> widgets.Widget:
    """A slider with a box to type its value in. Any other control is returned as it is.

    ipywidgets' own readout takes "2,5" for 2. This one refuses it, and says so in `alert`.
    """
    if not hasattr(control, "readout"):
        return control
    box = widgets.Text(continuous_update=False, layout={"width": "70px"})
    ends = [control.min, control.max]
    low, high = [10**end for end in ends] if hasattr(control, "base") else ends

    def show(_: Any = None) -> None:
        box.value = f"{as_shown(control.value):g}"

    def take(_: Any) -> None:
        try:
            value = float(box.value)
        except ValueError:
            value = nan
        if as_shown(low) <= value <= as_shown(high):
            if value != as_shown(control.value):
                control.value = as_shown(value)
            show()
            alert.value = ""
            return
        text = (
            f'"{control.description}" takes a number from {as_shown(low):g} to {as_shown(high):g}, '
            f'with a decimal point and no comma, not "{box.value}".'
        )
        show()
        alert.value = f'<p role="alert" style="{ALERT_STYLE}">{safe_html(text)}</p>'

    show()
    control.observe(show, "value")
    box.observe(take, "value")
    return widgets.HBox([control, box]).add_class("dmlib-slider")


def slider_style() -> dict[str, Any]:
    """The settings that all sliders share."""
    return {
        "continuous_update": False,
        "readout": False,
        "style": {"description_width": "150px"},
        "layout": {"width": "306px"},
    }


def controls_of(start: Settings) -> dict[str, Any]:
    """The control of each setting, at its first value."""

    def log_slider(description: str, value: float, low: float, high: float, step: float) -> Any:
        low = min(low, log10(value))
        high = max(high, log10(value))
        return widgets.FloatLogSlider(
            value,
            min=low,
            max=high,
            step=step,
            description=description,
            **slider_style(),
        )

    def linear_slider(description: str, value: float, low: float, high: float, step: float) -> Any:
        return widgets.FloatSlider(
            value,
            min=min(low, value),
            max=max(high, value),
            step=step,
            description=description,
            **slider_style(),
        )

    def menu(description: str, value: Any, options: Any) -> Any:
        return widgets.Dropdown(
            options=list(dict.fromkeys([*options, value])),
            value=value,
            description=description,
            style=slider_style()["style"],
            layout={"width": "380px"},
        )

    return {
        "mass_gev": log_slider("Mass (GeV)", start.mass_gev, 0.5, 3, 0.05),
        "sigma_si_cm2": log_slider("σ (cm²)", start.sigma_si_cm2, -48, -40, 0.25),
        "n_events": log_slider("Signal (events)", start.n_events, 0.7, 3, 0.1),
        "q_min_kev": linear_slider("Threshold (keV)", start.q_min_kev, 0, 30, 0.5),
        "q_max_kev": linear_slider("Cut-off (keV)", start.q_max_kev, 10, 300, 5),
        "background_events": linear_slider(
            "Background (events)", start.background_events, 0, 100, 1
        ),
        "resolution_kev": linear_slider("Resolution (keV)", start.resolution_kev, 0, 5, 0.1),
        "n_experiments": menu("Experiments", start.n_experiments, [500, 1000, 2000, 5000]),
        "halo": menu("Halo", start.halo, HALOS),
        "estimator": menu("Estimator", start.estimator, start.menu),
        "targets": TargetBoxes(start.targets),
    }
