"""Whether there is a signal at all, and whether one WIMP describes all the experiments."""

from collections.abc import Sequence

import numpy as np
from scipy import special
from scipy.special import ndtr

from dmlib.arrays import FloatArray, Values
from dmlib.errors import InputError
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights, z_of
from dmlib.estimators.result import first
from dmlib.experiment.dataset import Dataset, as_datasets
from dmlib.experiment.spectrum import background_spectrum
from dmlib.physics.wimp import Interaction


def background_p_value(datasets: Dataset | Sequence[Dataset]) -> Values:
    """The chance that the stated backgrounds alone give events as unlike them as these.

    It assumes no WIMP and no halo. Each experiment is tested on its count and on the shape of its
    spectrum, and Fisher's rule joins them. An event where no background is stated makes it zero.
    """
    found = as_datasets(datasets)
    if not any(data.detector.background for data in found):
        raise InputError("background_p_value tests the stated background, and none is stated.")
    if any(data.multiplicity is not None for data in found):
        raise InputError("This test needs events, not a functional spectrum.")
    each = [_alone(data) for data in found if data.detector.background_events]
    with np.errstate(divide="ignore"):
        p_value = special.chdtrc(2 * len(each), -2 * np.log(each).sum(axis=0)) if each else 1.0
    for data in found:
        p_value = p_value * (data.counts == 0 if not data.detector.background_events else 1)
    return p_value if found[0].is_batch else first(p_value)


def _alone(data: Dataset) -> FloatArray:
    """One detector's p-value, from the product of those for its count and its shape."""
    from scipy import stats  # slow to import

    spectrum, n, error = (
        background_spectrum(data.detector),
        data.counts,
        data.detector.background_error,
    )
    # A rounded energy can fall on the very edge of the window, which must not count as proof.
    least = data.spread(0.01 / np.maximum(n, 1))
    share = np.clip(spectrum.events_below(data.energies_kev) / spectrum.total, least, 1 - least)
    # Under the background, −ln(share) is exponential, so its sum over n events is gamma.
    low, high = (
        special.gammaincc(np.maximum(n, 1), -data.total(np.log(x))) for x in (share, 1 - share)
    )
    of_shape = np.where(n > 0, np.minimum(2 * np.minimum(low, high), 1), 1)
    if error == np.inf:
        return of_shape
    mean = spectrum.total
    count = (
        stats.nbinom(error**-2, 1 / (1 + mean * error**2)) if error > 1e-4 else stats.poisson(mean)
    )
    product = count.sf(n - 1) * of_shape
    # The chance of a product so small: over the counts, that of a shape which makes it so.
    possible = np.arange(max(count.ppf(1e-12), 1), max(count.isf(1e-12), n.max()) + 1)
    tails = count.sf(possible - 1)
    ratios = np.append(0, np.cumsum(count.pmf(possible) / np.maximum(tails, 1e-300)))
    certain = np.searchsorted(-tails, -product)
    chance = product * ratios[certain] + np.append(tails, count.sf(possible[-1]))[certain]
    return np.where(n > 0, np.minimum(chance, 1), 1)


def label_p_value(
    datasets: Sequence[Dataset], mass_gev: float, interaction: Interaction | None = None
) -> float:
    """Whether the experiments share their events as one WIMP of this mass requires, for any halo.

    The scores are the mass, each experiment's count, and its count in each third of the speeds.
    The result is the least of their p-values, times their number.
    """
    ((_, group, counts),) = groups(datasets, interaction or Interaction())
    model = group.model(np.array([mass_gev]))
    events = model.signal[0].sum(axis=1)
    third = np.minimum(3 * (np.cumsum(events) - events / 2) // events.sum(), 2)
    parts = [model.signal[:, (third == k) | (k < 0)].sum(axis=1) for k in range(-1, 3)]
    # With two experiments, one's excess is the other's lack.
    each = range(len(datasets) if len(datasets) > 2 else 1)
    scores = [model.mass_score, *(model.in_detector(part, x) for part in parts for x in each)]
    project = Projection.of(model)
    z = z_of(model, project, halo_free_weights(model, project, scores), scores, counts)[0]
    return float(min(1, 2 * len(scores) * ndtr(-np.abs(z).max())))
