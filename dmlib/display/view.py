"""The explorer's picture: one mock experiment beside the whole ensemble."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.display.figures import add_legend, new_figure, plain_log_ticks
from dmlib.display.plots import (
    MASS_LABEL,
    SIGMA_LABEL,
    draw_band,
    draw_region,
    draw_spectrum,
    mark_truth,
)
from dmlib.errors import NotEstimableError, warn
from dmlib.estimators.halo_free.region import confidence_region
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.result import Estimate
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import Halo
from dmlib.physics.wimp import Wimp


def draw_view(mock: Sequence[Dataset], ensemble: Estimate, wimp: Wimp, halo: Halo) -> Figure:
    """One mock experiment's spectra and plane, beside the masses that the whole ensemble finds."""
    # Working out a layout would take longer than the study.
    margins = {"left": 0.06, "right": 0.985, "top": 0.93, "bottom": 0.27, "wspace": 0.31}
    figure, (spectra, plane, masses) = new_figure(1, 3, (10.5, 3.7), margins)
    for data in mock:
        draw_spectrum(spectra, data, wimp, halo, model_label="")
    spectra.set_title("One experiment: events, expectation", fontsize=10)
    _draw_plane(plane, mock, wimp)
    _draw_ensemble(masses, ensemble, wimp.mass_gev)
    add_legend(figure)
    return figure


def _draw_plane(ax: Axes, mock: Sequence[Dataset], wimp: Wimp) -> None:
    mass, sigma = wimp.mass_gev, wimp.sigma_si_cm2
    masses = np.geomspace(max(mass / 8, 1), min(mass * 8, 3000), 40)
    ax.set(
        xscale="log",
        yscale="log",
        xlim=masses[[0, -1]],
        ylim=(sigma / 12, sigma * 8),
        xlabel=MASS_LABEL,
        ylabel=SIGMA_LABEL,
    )
    ax.set_title("The same experiment: bands, region", fontsize=10)
    try:
        for data in mock:
            band = estimate_coupling(data, masses).sigma_cm2
            draw_band(ax, masses, band, f"{data.detector.name} band", data.detector.target)
    except NotEstimableError as error:
        warn(f"No band for this experiment: {error}")
    try:
        draw_region(ax, confidence_region(mock))
    except NotEstimableError as error:
        warn(f"No region for this experiment: {error}")
    mark_truth(ax, mass, sigma)
    plain_log_ticks(ax.yaxis)


def _draw_ensemble(ax: Axes, ensemble: Estimate, mass_gev: float) -> None:
    edges = np.geomspace(mass_gev / 8, mass_gev * 8, 41)
    values, covered = np.clip(ensemble.value, edges[0], edges[-1]), ensemble.covers(mass_gev)
    every, good = (np.histogram(v[~np.isnan(v)], edges)[0] for v in (values, values[covered]))
    ax.stairs(every, edges, fill=True, color="0.8", label="interval misses the truth")
    ax.stairs(good, edges, fill=True, color="0.45", label="interval holds the truth")
    ax.axvline(mass_gev, color="black", linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="Estimated mass (GeV); end bins overflow", ylabel="Experiments")
    ax.set_title(f"All {len(values):,} experiments: {covered.mean():.0%} cover", fontsize=10)
