"""Results drawn on matplotlib axes. Functions that work out numbers return them as a table."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Polygon, StepPatch
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.display.figures import plain_text
from dmlib.display.result_frames import frame_of
from dmlib.display.style import ETA_LABEL, SPEED_LABEL, style_of
from dmlib.estimators.fixed_halo.likelihood_fit import ConventionalFit
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import background_spectrum, signal_spectrum
from dmlib.physics.halos import Halo
from dmlib.physics.targets import TargetLike
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp
from dmlib.text import percent, plural

_FEWEST_FOR_HISTOGRAM = 12  # events


def mark_truth(ax: Axes, x: Values, y: Values, label: str = "true value") -> None:
    ax.plot(x, y, "*", color="black", markerfacecolor="none", markersize=12, label=label, zorder=9)


def shade_between(
    ax: Axes, x: Values, value: Values, lower: Values, upper: Values, color: str
) -> None:
    """An interval as a band. On a logarithmic axis, a bound near or below zero is held back."""
    if ax.get_yscale() == "log":
        lower = np.maximum(lower, value / 10)
    # Opaque, and each beneath the last, so that overlapping colours do not mix to grey.
    tint, depth = 0.86 + 0.14 * np.array(to_rgb(color)), 0.4 - 0.01 * len(ax.collections)
    ax.fill_between(x, lower, upper, color=tuple(tint), linewidth=0, zorder=depth)
    ax.fill_between(x, lower, upper, facecolor="none", edgecolor=(color, 0.7), linewidth=0.6)
    ax.fill_between(
        [],
        [],
        facecolor=("0.3", 0.1),
        edgecolor="0.4",
        linewidth=0.5,
        label="1σ band, in its line's colour",
    )


def draw_band(
    ax: Axes,
    x: FloatArray,
    estimate: Estimate,
    label: str,
    series: int | TargetLike,
    unit: float = 1.0,
    shade: bool = True,
) -> pd.DataFrame:
    """An estimate against the assumed mass, as a line with its interval shaded."""
    style = style_of(series)
    value, lower, upper = (y / unit for y in (estimate.value, estimate.lower, estimate.upper))
    ax.plot(x, value, label=label, **style)
    if shade:
        shade_between(ax, x, value, lower, upper, style["color"])
    return pd.DataFrame(
        {"curve": label, "mass_gev": x, "value": value, "lower": lower, "upper": upper}
    )


def draw_region(ax: Axes, region: Region, alpha: float = 0.3) -> pd.DataFrame:
    """The lower edge, with the shade running off the top of the axes: the region is open above."""
    label, masses = f"conditional, {region.cl:.0%} region (open above)", region.mass_gev
    floor = np.fmax.reduce(region.sigma_cm2) * 1e-9
    lower = np.where(
        np.isnan(region.sigma_lower_cm2), np.nan, np.maximum(region.sigma_lower_cm2, floor)
    )
    for run in np.ma.clump_unmasked(np.ma.masked_invalid(lower)):
        x, y = masses[run], lower[run]
        corners = np.column_stack([[x[0], *x, x[-1]], [1e15 * floor, *y, 1e15 * floor]])
        # Not a patch, whose far corners would stretch the axes.
        ax.add_artist(
            Polygon(corners, facecolor=("black", alpha), edgecolor="0.2", linewidth=0.6, zorder=0.8)
        )
    seen = np.isfinite(lower) & (region.sigma_cm2 > 0)
    sigma = region.sigma_cm2[seen]
    ax.update_datalim(
        np.column_stack(
            [np.tile(masses[seen], 2), np.append(np.maximum(lower[seen], sigma / 5), 1.5 * sigma)]
        )
    )
    ax.fill_between([], [], facecolor=("black", alpha), edgecolor="0.2", linewidth=0.6, label=label)
    edges = {"lower": region.sigma_lower_cm2, "upper": region.sigma_upper_cm2}
    return pd.DataFrame({"curve": label, "mass_gev": masses, "value": region.sigma_cm2, **edges})


def draw_spectrum(
    ax: Axes,
    data: Dataset,
    wimp: Wimp | None = None,
    halo: Halo | None = None,
    *,
    model_label: str = "expected",
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> pd.DataFrame:
    """The histogram of one experiment's events and, given a WIMP and a halo, their expectation."""
    detector, style = data.detector, style_of(data.detector.target)
    top = min(
        detector.q_max_kev,
        detector.q_min_kev
        + 1.5 * (data.energies_kev.max(initial=detector.q_min_kev) - detector.q_min_kev),
    )
    top = top if top > detector.q_min_kev else detector.q_max_kev
    n_bins = int(np.clip(2 * np.sqrt(data.n_events), 6, 100))
    counts, edges = np.histogram(data.energies_kev, n_bins, (detector.q_min_kev, top))
    width, name = edges[1] - edges[0], plain_text(detector.name)
    if data.n_events >= _FEWEST_FOR_HISTOGRAM:
        ax.stairs(
            counts / width,
            edges,
            fill=True,
            facecolor=(style["color"], 0.15),
            edgecolor=(style["color"], 0.8),
            linewidth=0.8,
            label=name,
        )
        if len(histograms := ax.findobj(StepPatch)) > 1:
            for histogram in histograms:  # Their fills would mix to grey.
                histogram.set_fill(False)
    numbers = {
        "experiment": detector.name,
        "q_low_kev": edges[:-1],
        "q_high_kev": edges[1:],
        "events": counts,
    }
    if wimp is not None and halo is not None:
        parts = signal_spectrum(detector, wimp, halo, rho_gev_cm3), background_spectrum(detector)
        # A few events can all be soft, but the expectation is drawn as far as it goes.
        q = np.linspace(edges[0], detector.q_max_kev, 400)
        below = np.sum([part.events_below(q) for part in parts], axis=0)
        q = np.linspace(edges[0], max(edges[-1], q[np.argmax(below >= 0.95 * below[-1])]), 400)
        ax.plot(
            q,
            sum(part(q) for part in parts),
            label=f"{name}, {model_label}" if model_label else None,
            **style,
        )
        numbers["model_events"] = np.diff(sum(part.events_below(edges) for part in parts))
        if detector.background:
            ax.plot(q, parts[1](q), color="0.4", linestyle=":", label="stated background")
    if data.n_events < _FEWEST_FOR_HISTOGRAM:
        ax.plot(
            data.energies_kev,
            0 * data.energies_kev,
            "|",
            color=style["color"],
            markersize=22,
            markeredgewidth=2,
            label=f"{name}, each of {plural(data.n_events, 'event')}",
        )
    ax.set(xlabel="Recoil energy (keV)", ylabel="Events per keV")
    if counts.max() > 100:
        ax.set(yscale="log", ylim=(0.3 / width, 5 * counts.max() / width))
    return pd.DataFrame(numbers)


def draw_test_curve(ax: Axes, estimate: MassEstimate) -> pd.DataFrame:
    """z against the trial mass, with the accepted strip and the interval's ends."""
    assert estimate.curve is not None
    level, curve = ndtri((1 + estimate.cl) / 2), estimate.curve
    ax.axhspan(-level, level, color="0.85", label=f"accepted at {percent(estimate.cl)}")
    ax.plot(
        curve.mass_gev,
        curve.statistic,
        color="black",
        marker=".",
        markersize=3,
        label="halo-free test",
    )
    for piece in estimate.piece_list():
        for end, is_open in ((piece.lower, piece.open_lower), (piece.upper, piece.open_upper)):
            if not is_open:
                ax.axvline(end, color="0.3", linestyle=":", label="ends of the interval")
    ax.set(xscale="log", xlabel="Trial mass (GeV)", ylabel="z (standard deviations)", ylim=(-5, 5))
    return pd.DataFrame({"mass_gev": curve.mass_gev, "z": curve.statistic})


def draw_halo(ax: Axes, shape: HaloShape, datasets: list[Dataset]) -> pd.DataFrame:
    """The reconstructed ρση and its band, with each experiment's reach as a bar beneath."""
    edges, values = shape.edges_km_s, shape.rho_sigma_eta
    middles, label = (edges[1:] + edges[:-1]) / 2, f"reconstructed at {shape.mass_gev:.3g} GeV"
    ax.stairs(values, edges, baseline=None, color="black", linewidth=1.5, label=label, zorder=3)
    # The first step overshoots, and the band is open there, so its lower edge sets the height.
    top = 2.4 * shape.lower.max() or values[0] or 1
    band = f"{shape.cl:.0%} band, at each speed"
    ax.fill_between(
        middles, shape.lower, np.minimum(shape.upper, 9 * top), color="0.82", label=band
    )
    for i, (data, reach) in enumerate(zip(datasets, shape.reach_km_s, strict=False), 1):
        label = f"reach of {plain_text(data.detector.name)}"
        ax.plot(
            reach, [-0.04 * i * top] * 2, linewidth=3, label=label, **style_of(data.detector.target)
        )
    ax.set(
        xlim=(0, edges[-1]),
        ylim=(-0.04 * (len(datasets) + 1) * top, top),
        xlabel=SPEED_LABEL,
        ylabel=ETA_LABEL,
    )
    return frame_of(shape)


def draw_contours(
    ax: Axes, fit: ConventionalFit, name: str = "conventional fit"
) -> list[pd.DataFrame]:
    surface, numbers = fit.surface(), []
    for cl, dashes in ((0.683, "solid"), (0.9, "dashed")):
        label = f"{name}, {100 * cl:.0f}% region"
        rise = np.minimum(surface.rise.T, 100)
        contour = ax.contour(
            surface.mass_gev,
            surface.sigma_cm2,
            rise,
            [surface.level(cl)],
            colors="#7B3294",
            linestyles=dashes,
        )
        ax.plot([], [], color="#7B3294", linestyle=dashes, label=label)
        points = np.vstack([np.empty((0, 2)), *contour.allsegs[0]])
        numbers.append(
            pd.DataFrame(
                {
                    "curve": label,
                    "mass_gev": points[:, 0],
                    "value": points[:, 1],
                    "lower": np.nan,
                    "upper": np.nan,
                }
            )
        )
    ax.plot(
        fit.mass.value,
        fit.sigma_cm2.value,
        "+",
        color="#7B3294",
        markersize=10,
        label=f"{name}, best point",
    )
    return [table for table in numbers if len(table)]
