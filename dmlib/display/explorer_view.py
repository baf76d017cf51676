"""The explorer's picture: one mock experiment beside the whole ensemble."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmlib.display.bands import draw_band, mark_truth
from dmlib.display.figure_tools import add_legend, new_figure, plain_log_ticks
from dmlib.display.fits import draw_contours
from dmlib.display.regions import draw_region
from dmlib.display.spectra import draw_spectrum
from dmlib.display.style import MASS_LABEL, SIGMA_LABEL
from dmlib.errors import NotEstimableError, collecting_warnings, warn
from dmlib.estimators.halo_free.region import confidence_region
from dmlib.estimators.likelihood.mass_fit import fit_conventional
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.result import Estimate
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import HaloLike, ShiftedMaxwellian
from dmlib.physics.wimp import Wimp

#: Each target beyond the second adds up to three entries to the legend, which holds four in a row.
_LEGEND_INCHES_PER_TARGET = 0.13


def draw_view(
    mock: Sequence[Dataset],
    ensemble: Estimate,
    wimp: Wimp,
    halo: HaloLike,
    experiment: int | None = None,
) -> Figure:
    """One mock experiment's spectra and region, beside the masses that many experiments find.

    Parameters
    ----------
    mock : list of Dataset
        The events of the one experiment.
    ensemble : Estimate
        The masses of a batch. Its method decides which region is drawn.
    wimp : Wimp
        The true WIMP.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    experiment : int, optional
        The mock's place in the batch.

    Returns
    -------
    matplotlib.figure.Figure
    """
    # Working out a layout would take longer than the study.
    for_legend = _LEGEND_INCHES_PER_TARGET * max(len(mock) - 2, 0)
    height = 3.9 + for_legend
    margins = {"left": 0.06, "right": 0.985, "wspace": 0.33}
    margins |= {"top": 1 - 0.27 / height, "bottom": (1.17 + for_legend) / height}
    figure, (spectra, plane, masses) = new_figure(1, 3, (10.5, height), margins)
    for data in mock:
        draw_spectrum(spectra, data, wimp, halo, model_label="")
    spectra.set_title("The spectra of one experiment", fontsize="medium")
    own = None if experiment is None else ensemble.experiment(experiment)
    _draw_plane(plane, mock, wimp, getattr(ensemble, "method", "conditional"), own)
    _draw_ensemble(masses, ensemble, wimp.mass_gev)
    add_legend(figure)
    return figure


def _draw_plane(
    ax: Axes, mock: Sequence[Dataset], wimp: Wimp, method: str, own: Estimate | None
) -> None:
    mass = wimp.mass_gev
    sigma = wimp.sigma_si_cm2
    ax.set(xscale="log", yscale="log", xlabel=MASS_LABEL, ylabel=SIGMA_LABEL)
    drawn = [pd.DataFrame({"mass_gev": [mass / 2, 2 * mass], "value": [sigma / 2, 2 * sigma]})]
    try:
        if method == "conditional":
            ax.set_title("Its halo-independent region", fontsize="medium")
            drawn.append(draw_region(ax, confidence_region(mock)).dropna())
        elif method == "conventional":
            ax.set_title("Its fit, assuming Shan's halo", fontsize="medium")
            with collecting_warnings([]):  # The table beneath gives its interval.
                drawn += draw_contours(ax, fit_conventional(mock, ShiftedMaxwellian()))
        else:
            ax.set_title("Its bands, by the paper's method", fontsize="medium")
            ends = [mass / 4, 4 * mass, *([own.lower, own.upper] if own and own.lower > 0 else [])]
            masses = np.geomspace(max(min(ends), 1), min(max(ends), 3000), 40)
            for data in mock:
                band = estimate_coupling(data, masses).sigma_cm2
                drawn.append(
                    draw_band(ax, masses, band, f"{data.detector.name} band", data.detector.target)
                )
            if own and np.isfinite(own.value):
                ax.axvspan(
                    max(float(own.lower), 1e-3),
                    float(own.upper),
                    color="0.9",
                    zorder=0,
                    label="its mass interval",
                )
    except NotEstimableError as error:
        warn(f"Nothing to draw for this experiment: {error}")
    mark_truth(ax, mass, sigma)
    seen = pd.concat(drawn)
    low = seen.value.where(seen.value > 0).min() / 4
    ax.set_xlim(seen.mass_gev.min() / 1.3, seen.mass_gev.max() * 1.3)
    ax.set_ylim(low, seen.value.max() * 2)
    plain_log_ticks(ax.yaxis)


def _draw_ensemble(ax: Axes, ensemble: Estimate, mass_gev: float) -> None:
    found = np.append(np.extract(np.isfinite(ensemble.value), ensemble.value), mass_gev)
    low, high = np.quantile(found, [0.01, 0.99])
    edges = np.geomspace(min(low, mass_gev / 2), max(min(high, 1e4), 2 * mass_gev), 41)
    values = np.clip(ensemble.value, edges[0], edges[-1])
    covered = ensemble.covers(mass_gev)
    every, good = (np.histogram(v[~np.isnan(v)], edges)[0] for v in (values, values[covered]))
    ax.stairs(every, edges, fill=True, color="0.8", label="interval misses the true mass")
    ax.stairs(good, edges, fill=True, color="0.45", label="interval contains the true mass")
    ax.axvline(mass_gev, color="black", linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="Estimated mass (GeV); end bins overflow", ylabel="Experiments")
    ax.set_title(
        f"All {len(values):,} experiments: {np.mean(covered):.0%} cover", fontsize="medium"
    )
