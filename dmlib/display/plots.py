"""Results drawn on matplotlib axes. Functions that work out numbers return them as a table."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from dmlib.arrays import FloatArray, Values
from dmlib.display.figures import plain_text
from dmlib.estimators.halo_free.acceptance import Acceptance
from dmlib.estimators.halo_free.halo_shape import HaloShape
from dmlib.estimators.halo_free.region import Region
from dmlib.estimators.result import Estimate, MassEstimate
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import background_spectrum, signal_spectrum
from dmlib.physics.halos import Halo
from dmlib.physics.nuclei import vmin_km_s
from dmlib.physics.targets import TargetLike, as_target
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp

# Okabe and Ito's colours, which survive colour blindness. Dashes and markers serve grey print.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "osD^vP"
_INDEX_BY_Z = {32: 0, 14: 1, 54: 2, 18: 3, 9: 4, 53: 5}

MASS_LABEL = "WIMP mass (GeV)"
SIGMA_LABEL = r"$\sigma_p^{\rm SI}$ (cm$^2$)"


def style_of(series: int | TargetLike) -> dict[str, Any]:
    """The colour and dashes of the n-th series, or of a target, which are the same everywhere."""
    index = _index(series)
    return {"color": _COLOURS[index], "linestyle": _DASHES[index]}


def marker_of(series: int | TargetLike) -> str:
    return _MARKERS[_index(series)]


def _index(series: int | TargetLike) -> int:
    if not isinstance(series, int):
        z = max(isotope.z for isotope, _ in as_target(series).components)
        series = _INDEX_BY_Z.get(z, z)
    return series % len(_COLOURS)


def mark_truth(ax: Axes, x: Values, y: Values, label: str = "true value") -> None:
    ax.plot(x, y, "*", color="black", markerfacecolor="white", markersize=12, label=label, zorder=9)


def shade_between(
    ax: Axes, x: Values, value: Values, lower: Values, upper: Values, color: str
) -> None:
    """An interval as a band. On a logarithmic axis, a bound near or below zero is held back."""
    if ax.get_yscale() == "log":
        lower = np.maximum(lower, value / 10)
    ax.fill_between(x, lower, upper, color=color, alpha=0.16, linewidth=0)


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
    label = f"conditional, {100 * region.cl:.0f}% region of σK"
    edges = {"lower": region.sigma_lower_cm2, "upper": region.sigma_upper_cm2}
    ax.fill_between(
        region.mass_gev,
        edges["lower"],
        edges["upper"],
        facecolor=("black", alpha),
        edgecolor="0.2",
        linewidth=0.6,
        label=label,
    )
    return pd.DataFrame(
        {"curve": label, "mass_gev": region.mass_gev, "value": region.sigma_cm2, **edges}
    )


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
    ax.stairs(counts / width, edges, fill=True, color=style["color"], alpha=0.35, label=name)
    numbers = {
        "experiment": detector.name,
        "q_low_kev": edges[:-1],
        "q_high_kev": edges[1:],
        "events": counts,
    }
    if wimp is not None and halo is not None:
        parts = signal_spectrum(detector, wimp, halo, rho_gev_cm3), background_spectrum(detector)
        q = np.linspace(edges[0], edges[-1], 400)
        ax.plot(
            q,
            sum(part(q) for part in parts),
            label=f"{name}, {model_label}" if model_label else None,
            **style,
        )
        numbers["model_events"] = np.diff(sum(part.events_below(edges) for part in parts))
    if data.n_events < 20:
        ax.plot(
            data.energies_kev,
            0 * data.energies_kev,
            "|",
            color="black",
            markersize=22,
            label="events",
        )
    ax.set(xlabel="Recoil energy (keV)", ylabel="Events per keV")
    if counts.max() > 100:
        ax.set(yscale="log", ylim=(0.3 / width, 5 * counts.max() / width))
    return pd.DataFrame(numbers)


def draw_test_curve(ax: Axes, estimate: MassEstimate) -> pd.DataFrame:
    """z against the trial mass, with the accepted strip and the interval's ends."""
    assert estimate.curve is not None
    level, curve = ndtri((1 + estimate.cl) / 2), estimate.curve
    ax.axhspan(-level, level, color="0.85", label=f"accepted at {100 * estimate.cl:.0f}%")
    ax.plot(
        curve.mass_gev,
        curve.statistic,
        color="black",
        marker=".",
        markersize=3,
        label="test of the labels",
    )
    for end, is_open in (
        (estimate.lower, estimate.open_lower),
        (estimate.upper, estimate.open_upper),
    ):
        if not (is_open or estimate.empty):
            ax.axvline(end, color="0.3", linestyle=":", label="ends of the interval")
    ax.set(xscale="log", xlabel="Trial mass (GeV)", ylabel="z (standard deviations)", ylim=(-5, 5))
    return pd.DataFrame({"mass_gev": curve.mass_gev, "z": curve.statistic})


def draw_label_shares(ax: Axes, datasets: list[Dataset], mass_gev: float) -> pd.DataFrame:
    """The first experiment's share of the pooled events at each speed, seen and predicted."""
    acceptances = [Acceptance(data.detector) for data in datasets]
    speeds = [vmin_km_s(d.energies_kev, d.detector.nucleus, mass_gev) for d in datasets]
    edges = np.quantile(np.concatenate(speeds), np.linspace(0, 0.99, 11))
    counts = np.array([np.histogram(v, edges)[0] for v in speeds])
    middle, total = (edges[1:] + edges[:-1]) / 2, counts.sum(axis=0)
    share = counts[0] / total

    def predicted(v: FloatArray) -> FloatArray:
        weights = np.array([a.weight(v, mass_gev) for a in acceptances])
        return weights[0] / weights.sum(axis=0)

    fine = np.linspace(edges[0], edges[-1], 200)
    ax.plot(fine, predicted(fine), color="black", label="predicted, for any halo")
    colour = style_of(datasets[0].detector.target)["color"]
    ax.errorbar(
        middle, share, np.sqrt(share * (1 - share) / total), fmt="o", color=colour, label="seen"
    )
    ax.set(
        xlabel="Speed at the trial mass (km/s)",
        ylabel=f"Share from {plain_text(datasets[0].detector.name)}",
        title=f"Trial mass {mass_gev:g} GeV",
        ylim=(0, 1),
    )
    return pd.DataFrame(
        {
            "trial_mass_gev": mass_gev,
            "v_km_s": middle,
            "seen": share,
            "predicted": predicted(middle),
        }
    )


def draw_halo(ax: Axes, shape: HaloShape, datasets: list[Dataset]) -> pd.DataFrame:
    """The reconstructed ρση, with the speeds that each experiment reaches as bars beneath."""
    edges, values = shape.edges_km_s, shape.rho_sigma_eta
    ax.stairs(
        values,
        edges,
        baseline=None,
        color="black",
        linewidth=1.5,
        label=f"reconstructed at {shape.mass_gev:.3g} GeV",
    )
    # The first step overshoots, so the height is set by the mean over the slowest tenth of speeds.
    area = np.interp(
        edges[0] + np.ptp(edges) / 10, edges, np.append(0, np.cumsum(values * np.diff(edges)))
    )
    top = 1.5 * area / (np.ptp(edges) / 10)
    for i, (data, reach) in enumerate(zip(datasets, shape.reach_km_s, strict=True), 1):
        label = f"reach of {plain_text(data.detector.name)}"
        ax.plot(
            reach, [-0.04 * i * top] * 2, linewidth=3, label=label, **style_of(data.detector.target)
        )
    ax.set(
        xlim=(0, 1.3 * edges[-1]),
        ylim=(-0.04 * (len(datasets) + 1) * top, top),
        xlabel=r"$v_{\rm min}$ (km/s)",
        ylabel=r"$\rho\,\sigma\,\eta$ (GeV cm$^{-1}$ s km$^{-1}$)",
    )
    return pd.DataFrame(
        {"v_low_km_s": edges[:-1], "v_high_km_s": edges[1:], "rho_sigma_eta": values}
    )
