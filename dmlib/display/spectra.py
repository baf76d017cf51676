"""An experiment's events against energy, beside the spectrum that is expected."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from dmlib.arrays import FloatArray
from dmlib.display.figure_tools import plain_text
from dmlib.display.style import style_of
from dmlib.experiment.binned.model import fine_model
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import background_spectra, signal_spectrum
from dmlib.physics.halos import HaloLike
from dmlib.physics.signal import Signal, as_signal
from dmlib.physics.units import RHO_GEV_CM3
from dmlib.physics.wimp import Wimp
from dmlib.text import plural

#: Fewer events than this are marked one by one.
_FEWEST_FOR_HISTOGRAM = 12
#: A histogram has 2√N bins, within these limits, and runs this far past its last event.
_BIN_LIMITS = (6, 100)
_MARGIN = 1.5
#: With more events than this in a bin, the axis is logarithmic.
_MOST_FOR_LINEAR_AXIS = 100
#: The expected spectrum is drawn at this many energies, and until it holds this share of its
#: events.
_N_POINTS = 400
_DRAWN_SHARE = 0.95
_BACKGROUND_STYLE: dict = {"color": "0.4", "linestyle": ":", "label": "stated background"}


def draw_spectrum(
    ax: Axes,
    data: Dataset,
    wimp: Wimp | Signal | None = None,
    halo: HaloLike | None = None,
    *,
    model_label: str = "expected",
    rho_gev_cm3: float = RHO_GEV_CM3,
) -> pd.DataFrame:
    """Draw one experiment's events, its stated background, and what a WIMP would add.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Where to draw.
    data : Dataset
        A list of events, or counts in bins.
    wimp : Wimp or Signal, optional
        A signal, or a WIMP with `halo`, adds the expected spectrum.
    halo : Halo or str, optional
        The distribution of WIMP speeds, or its name.
    model_label : str
        The name of the expected spectrum in the legend.
    rho_gev_cm3 : float
        The local density of dark matter.

    Returns
    -------
    pandas.DataFrame
        The events in each bin, and those that are expected.
    """
    detector = data.detector
    counts, edges = _histogram(data)
    widths = np.diff(edges)
    _draw_events(ax, data, counts / widths, edges)
    has_energies = hasattr(detector, "q_min_kev")
    numbers = pd.DataFrame({"bin": np.arange(1, len(edges))})
    if has_energies:
        numbers = pd.DataFrame({"q_low_kev": edges[:-1], "q_high_kev": edges[1:]})
    numbers.insert(0, "experiment", detector.name)
    numbers["events"] = counts

    has_signal = isinstance(wimp, Signal) or (wimp is not None and halo is not None)
    model = as_signal(wimp, halo, rho_gev_cm3) if has_signal else None
    line = style_of(detector.target)
    line["label"] = f"{plain_text(detector.name)}, {model_label}" if model_label else None
    if model or detector.has_known_background:
        draw = _draw_expected_spectrum if data.bin_counts is None else _draw_expected_counts
        numbers["model_events"] = draw(ax, data, edges, model, line)

    if not has_energies:
        ax.set(xlabel="Bin", ylabel="Events")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    elif detector.quenching is None:
        ax.set(xlabel="Recoil energy (keV)", ylabel="Events per keV")
    else:
        ax.set(xlabel="Measured energy (keVee)", ylabel="Events per keVee")
    if counts.max() > _MOST_FOR_LINEAR_AXIS:
        ax.set(yscale="log", ylim=(0.3 / widths.max(), 5 * np.max(counts / widths)))
    # Marks of single events have no height, so by themselves they need no vertical scale.
    ax.yaxis.set_visible(ax.dataLim.ymax > 0)
    return numbers


def _histogram(data: Dataset) -> tuple[FloatArray, FloatArray]:
    """The counts and their edges. Bins that have no energies are numbered from 1."""
    if (counts := data.bin_counts) is not None:
        numbered_edges = np.arange(len(counts) + 1) + 0.5
        return counts, numbered_edges if data.edges_kev is None else data.edges_kev
    low = data.detector.q_min_kev
    high = data.detector.q_max_kev
    span = _MARGIN * (data.energies_kev.max(initial=low) - low)
    n_bins = int(np.clip(2 * np.sqrt(data.n_events), *_BIN_LIMITS))
    return np.histogram(data.energies_kev, n_bins, (low, min(low + span, high) if span else high))


def _draw_events(ax: Axes, data: Dataset, heights: FloatArray, edges: FloatArray) -> None:
    name = plain_text(data.detector.name)
    colour = style_of(data.detector.target)["color"]
    if data.bin_counts is None and data.n_events < _FEWEST_FOR_HISTOGRAM:
        label = f"{name}, each of {plural(data.n_events, 'event')}"
        q = data.energies_kev
        ax.plot(q, 0 * q, "|", color=colour, markersize=22, markeredgewidth=2, label=label)
        return
    colours: dict = {"facecolor": (colour, 0.15), "edgecolor": (colour, 0.8)}
    ax.stairs(heights, edges, fill=True, linewidth=0.8, label=name, **colours)
    if len(histograms := ax.findobj(StepPatch)) > 1:
        for histogram in histograms:  # Their fills would mix to grey.
            histogram.set_fill(False)


def _draw_expected_spectrum(
    ax: Axes, data: Dataset, edges: FloatArray, model: Signal | None, line: dict
) -> FloatArray:
    detector = data.detector
    parts = background_spectra(detector) + ([signal_spectrum(detector, model)] if model else [])

    def events_below(q_kev: FloatArray) -> FloatArray:
        return np.sum([part.events_below(q_kev) for part in parts], axis=0)

    # A few events can all be soft, but the expectation is drawn as far as it goes.
    q = np.linspace(edges[0], detector.q_max_kev, _N_POINTS)
    below = events_below(q)
    end_kev = max(edges[-1], q[np.argmax(below >= _DRAWN_SHARE * below[-1])])
    q = np.linspace(edges[0], end_kev, _N_POINTS)
    if model:
        ax.plot(q, sum(part(q) for part in parts), **line)
    if detector.background:
        ax.plot(q, detector.background_per_kev(q), **_BACKGROUND_STYLE)
    return np.diff(events_below(edges))


def _draw_expected_counts(
    ax: Axes, data: Dataset, edges: FloatArray, model: Signal | None, line: dict
) -> FloatArray:
    in_bins = fine_model(data.detector, data=data)
    expected = in_bins.background
    if data.detector.background:
        ax.stairs(expected / np.diff(edges), edges, baseline=None, **_BACKGROUND_STYLE)
    if model:
        expected = expected + in_bins.signal(model).counts
        ax.stairs(expected / np.diff(edges), edges, baseline=None, linewidth=1.5, **line)
    return expected
