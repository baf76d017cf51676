"""The colours, dashes and axis labels that every figure shares."""

from typing import Any

import matplotlib as mpl

from dmlib.physics.targets import TargetLike, as_target

# Okabe and Ito's colours, which survive colour blindness. Dashes and markers serve grey print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "osD^vP"
#: Ge, Si, Xe, Ar, F and I each have a style of their own.
_INDEX_BY_Z = {32: 0, 14: 1, 54: 2, 18: 3, 9: 4, 53: 5}

MASS_LABEL = "WIMP mass (GeV)"
SIGMA_LABEL = r"$\sigma_p^{\rm SI}$ (cm$^2$)"
SPEED_LABEL = r"$v_{\rm min}$ (km/s)"
ETA_LABEL = r"$\rho\,\sigma\,\eta$ (GeV cm$^{-1}$ s km$^{-1}$)"
_SIGMA_LABELS = {
    "sigma_cm2": SIGMA_LABEL,
    "sigma_sd_p_cm2": r"$\sigma_p^{\rm SD}$ (cm$^2$)",
    "sigma_sd_n_cm2": r"$\sigma_n^{\rm SD}$ (cm$^2$)",
}


def own_or(key: Any, ours: Any) -> Any:
    """The user's setting in `rcParams`, or ours if that is still matplotlib's default."""
    return ours if mpl.rcParams[key] == mpl.rcParamsDefault[key] else mpl.rcParams[key]


def small_font() -> float:
    """The size of a legend or of a long title, in points. It follows the user's font size."""
    return 0.9 * mpl.rcParams["font.size"]


def sigma_label(quantity: str) -> str:
    """The axis label of a cross section, given its name in an Estimate."""
    return _SIGMA_LABELS.get(quantity, r"$\sigma$ (cm$^2$)")


def style_of(series: int | TargetLike) -> dict[str, Any]:
    """The colour and dashes of a `series`, given by its number or its target, for `Axes.plot`."""
    index = _index(series)
    return {"color": _COLOURS[index], "linestyle": _DASHES[index]}


def marker_of(series: int | TargetLike) -> str:
    """The marker that goes with `style_of(series)`."""
    return _MARKERS[_index(series)]


def _index(series: int | TargetLike) -> int:
    if not isinstance(series, int):
        z = max(isotope.z for isotope, _ in as_target(series).components)
        series = _INDEX_BY_Z.get(z, z)
    return series % len(_COLOURS)
