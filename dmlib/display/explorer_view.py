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
from dmlib.errors import InputError, NotEstimableError, collecting_warnings, warn
from dmlib.estimators.halo_free.region import confidence_region
from dmlib.estimators.likelihood.mass_fit import fit_conventional
from dmlib.estimators.paper.coupling import estimate_coupling
from dmlib.estimators.result import Estimate
from dmlib.estimators.result_text import SYMBOLS
from dmlib.experiment.dataset import Dataset
from dmlib.physics.halos import HaloLike, ShiftedMaxwellian
from dmlib.physics.wimp import Wimp
from dmlib.studies.monte_carlo import truth_of

#: The histogram spans at least this factor on each side of the true value, and at most this one.
_LEAST_SPAN = 2
_MOST_SPAN = 100
#: Each target beyond the second adds up to three entries to the legend, which holds four in a row.
_LEGEND_INCHES_PER_TARGET = 0.13


def draw_view(
    mock: Sequence[Dataset],
    ensemble: Estimate,
    wimp: Wimp,
    halo: HaloLike,
    experiment: int | None = None,
) -> Figure:
    """One mock experiment's spectra and region, beside what many experiments find.

    Parameters
    ----------
    mock : list of Dataset
        The events of the one experiment.
    ensemble : Estimate
        The estimates of a batch. Their method or their quantity decides which region is drawn.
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
    figure, (spectra, plane, histogram) = new_figure(1, 3, (10.5, height), margins)
    for data in mock:
        draw_spectrum(spectra, data, wimp, halo, model_label="")
    spectra.set_title("The spectra of one experiment", fontsize="medium")
    own = None if experiment is None else ensemble.experiment(experiment)
    has_region = len(mock) > 1 and ensemble.quantity != "fp2"
    method = getattr(ensemble, "method", "conditional" if has_region else "bands")
    _draw_plane(plane, mock, wimp, method, own if ensemble.quantity == "mass_gev" else None)
    if own and own.quantity == "sigma_cm2" and own.lower < own.upper:
        top = min(float(own.upper), plane.get_ylim()[1])
        plane.axhspan(float(own.lower), top, color="0.9", zorder=0, label="its interval on σ")
    _draw_ensemble(histogram, ensemble, truth_of(ensemble)(wimp))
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
                with collecting_warnings([]):  # The ensemble's estimator gives its own.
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


def _draw_ensemble(ax: Axes, ensemble: Estimate, truth: float) -> None:
    name = SYMBOLS[ensemble.quantity]
    if not 0 < truth < np.inf:
        raise InputError(f"The true {name} of this WIMP is {truth:g}, which cannot be drawn here.")
    ratios = np.asarray(ensemble.value) / truth
    low, high = np.quantile(np.append(ratios[np.isfinite(ratios)], 1), [0.01, 0.99])
    low = np.clip(low, 1 / _MOST_SPAN, 1 / _LEAST_SPAN)
    high = np.clip(high, _LEAST_SPAN, _MOST_SPAN)
    # A mass is drawn in GeV, and any other quantity in units of its true value.
    scale, label = (truth, "Mass (GeV)") if name == "mass" else (1, f"{name} / true value")
    edges = scale * np.geomspace(low, high, 41)
    values = np.clip(scale * ratios, edges[0], edges[-1])
    covered = ensemble.covers(truth)
    every, good = (np.histogram(v[~np.isnan(v)], edges)[0] for v in (values, values[covered]))
    ax.stairs(every, edges, fill=True, color="0.8", label="interval misses the true value")
    ax.stairs(good, edges, fill=True, color="0.45", label="interval contains the true value")
    ax.axvline(scale, color="black", linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel=f"{label}; end bins overflow", ylabel="Experiments")
    ax.set_title(
        f"All {len(values):,} experiments: {np.mean(covered):.0%} cover", fontsize="medium"
    )
