"""A fit of the likelihood: each detector's events beside its fitted sources, pulls and contours."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from dmlib.arrays import FloatArray
from dmlib.display.figure_tools import new_panels, plain_text
from dmlib.display.style import small_font, style_of
from dmlib.estimators.likelihood.fit import FREE_MARK, LikelihoodFit
from dmlib.estimators.likelihood.mass_fit import ConventionalFit
from dmlib.estimators.result import Estimate
from dmlib.experiment.binned.bins import Bins
from dmlib.experiment.dataset import Dataset
from dmlib.text import percent

#: Only the first so many detectors are drawn, and so many of the largest pulls.
_MOST_PANELS = 11
_MOST_PULLS = 15
#: A list of events is drawn in √N bins, within these limits.
_BIN_LIMITS = (8, 40)
#: If the fitted counts span more than this factor, the axis is logarithmic.
_LARGEST_LINEAR_RANGE = 100
#: The colour of the conventional fit, which no target has.
_FIT_COLOUR = "#7B3294"
#: An infinite −2 ln L is drawn as this, which is outside every contour.
_LARGEST_RISE = 100


def counts_frame(fit: LikelihoodFit) -> pd.DataFrame:
    """The fitted events by detector, source and bin, beside all that were observed in the bin."""
    frames = []
    parts = zip(fit.detector_names, fit.datasets, fit.bins, fit.fitted_counts(), strict=True)
    for name, data, bins, sources in parts:
        observed = bins.count(data)[0]
        columns: dict[str, ArrayLike] = {"bin": np.arange(1, len(observed) + 1)}
        if bins.edges_kev is not None:
            columns |= {"q_low_kev": bins.edges_kev[:-1], "q_high_kev": bins.edges_kev[1:]}
        for source, counts in sources.items():
            labels = {"detector": name, "source": source}
            frames.append(pd.DataFrame(labels | columns | {"fitted": counts, "observed": observed}))
    return pd.concat(frames, ignore_index=True)


def fit_figure(fit: LikelihoodFit) -> Figure:
    """A panel for each detector, and one for the pulls."""
    sources = fit.fitted_counts()[:_MOST_PANELS]
    pulls = {name: pull for name, pull in fit.pulls.items() if not name.endswith(FREE_MARK)}
    figure, axes = new_panels(len(sources) + bool(pulls))
    names = list(dict.fromkeys(name for own in sources for name in own))
    for x, own in enumerate(sources):
        _draw_detector(axes[x], fit.datasets[x], fit.bins[x], own, names)
        axes[x].set_title(plain_text(fit.detector_names[x]))
    if pulls:
        _draw_pulls(axes[-1], pulls)
    return figure


def _draw_detector(
    ax: Axes, data: Dataset, bins: Bins, sources: dict[str, FloatArray], names: list[str]
) -> None:
    observed = bins.count(data)[0]
    edges = np.arange(len(observed) + 1) + 0.5 if bins.edges_kev is None else bins.edges_kev
    starts = np.arange(len(observed))
    if data.bin_counts is None:
        n_bins = int(np.clip(np.sqrt(data.n_events), *_BIN_LIMITS))
        starts = np.unique(
            np.searchsorted(edges, np.linspace(edges[0], edges[-1], n_bins + 1)[:-1])
        )
    edges = np.append(edges[starts], edges[-1])
    widths = np.diff(edges)
    heights = {name: np.add.reduceat(counts, starts) / widths for name, counts in sources.items()}
    total = np.sum(list(heights.values()), axis=0)
    for name, height in heights.items():
        if height.any():
            ax.stairs(
                height, edges, baseline=None, label=plain_text(name), **style_of(names.index(name))
            )
    ax.stairs(total, edges, baseline=None, color="black", linewidth=1.5, label="fitted total")
    events = np.add.reduceat(observed, starts)
    style: dict = {"fmt": "o", "color": "black", "markersize": 3, "linewidth": 0.8}
    ax.errorbar(
        edges[:-1] + widths / 2,
        events / widths,
        np.sqrt(events) / widths,
        label="observed, ± √n",
        **style,
    )
    unit = "keV" if getattr(data.detector, "quenching", None) is None else "keVee"
    labels = {"xlabel": f"Measured energy ({unit})", "ylabel": f"Events per {unit}"}
    ax.set(**({"xlabel": "Bin", "ylabel": "Events"} if bins.edges_kev is None else labels))
    if events.max() > _LARGEST_LINEAR_RANGE and total.max() > _LARGEST_LINEAR_RANGE * total.min():
        ax.set(yscale="log", ylim=(0.1 / widths.max(), 3 * total.max()))


def _draw_pulls(ax: Axes, pulls: dict[str, Estimate]) -> None:
    largest = sorted(pulls, key=lambda name: -abs(float(pulls[name].value)))[:_MOST_PULLS]
    ax.axvspan(-1, 1, color="0.88", label="stated 1σ")
    for row, name in enumerate(largest):
        pull = pulls[name]
        ax.plot(np.array([pull.lower, pull.upper]), [row, row], color="black", linewidth=1)
        ax.plot(
            pull.value, row, "s", color="black", label=f"pull, with its {percent(pull.cl)} interval"
        )
    ax.set_yticks(
        range(len(largest)), [plain_text(name) for name in largest], fontsize=small_font()
    )
    title = "Pulls" if len(largest) == len(pulls) else f"The {len(largest)} largest pulls"
    ax.set(
        xlabel="Shift, in stated standard deviations", title=title, ylim=(len(largest) - 0.5, -0.5)
    )


def draw_contours(
    ax: Axes, fit: ConventionalFit, name: str = "conventional fit"
) -> list[pd.DataFrame]:
    """Draw the best point of a `fit` on `ax`, and its 68% and 90% contours, under this `name`."""
    surface = fit.surface()
    rise = np.minimum(surface.rise.T, _LARGEST_RISE)
    numbers = []
    for cl, dashes in ((0.683, "solid"), (0.9, "dashed")):
        label = f"{name}, {cl:.0%} region"
        grid = (surface.mass_gev, surface.sigma_cm2)
        contour = ax.contour(
            *grid, rise, [surface.level(cl)], colors=_FIT_COLOUR, linestyles=dashes
        )
        ax.plot([], [], color=_FIT_COLOUR, linestyle=dashes, label=label)
        masses, sigmas = np.vstack([np.empty((0, 2)), *contour.allsegs[0]]).T
        points = pd.DataFrame({"curve": label, "mass_gev": masses, "value": sigmas})
        numbers.append(points.assign(lower=np.nan, upper=np.nan))
    best = (fit.mass.value, fit.sigma_cm2.value)
    ax.plot(*best, "+", color=_FIT_COLOUR, markersize=10, label=f"{name}, best point")
    return [table for table in numbers if len(table)]
