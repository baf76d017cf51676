"""From a score to a significance that is standard normal at the true mass."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from dmlib.arrays import BoolArray, FloatArray, Values
from dmlib.estimators.halo_free import tuning


class Cumulants(NamedTuple):
    """A score U, and the second to fourth cumulants of its distribution."""

    total: FloatArray
    variance: FloatArray
    third: FloatArray
    fourth: FloatArray
    #: φ² · n, and the number of events of equal weight that would measure it as precisely.
    plain_variance: FloatArray
    effective_events: FloatArray

    @property
    def projected_share(self) -> FloatArray:
        """How far the projected cumulants count against the plain variance.

        They are needed with few events. With many, they are only noisier than the plain one, and
        far noisier if the working model is poor.
        """
        return 1 / (1 + (self.effective_events / tuning.MANY_EVENTS) ** 2)

    @property
    def best_variance(self) -> FloatArray:
        """The two measurements of the variance, each with its share."""
        return self.plain_variance + self.projected_share * (self.variance - self.plain_variance)


def significance(cumulants: Cumulants, noise: Values) -> FloatArray:
    """z, which is standard normal at the true mass.

    Where V is below `noise`, the windows share no speeds, φ is rounding error, and z is zero.
    """
    variance = cumulants.plain_variance
    plain = cumulants.total / np.sqrt(np.where(variance > noise, variance, np.inf))
    z = plain + cumulants.projected_share * (_corrected(cumulants, noise) - plain)
    # A projected variance that has fluctuated low must not make a score look far more significant.
    largest = np.abs(plain) + tuning.LARGEST_GAIN / np.sqrt(
        cumulants.effective_events + tuning.TINY
    )
    return np.clip(z, -largest, largest) * (cumulants.best_variance > noise)


def _corrected(cumulants: Cumulants, noise: Values) -> FloatArray:
    """U / √V, corrected for the shape that its distribution has with few events."""
    total, variance, third, fourth, *_ = cumulants
    per_variance = 1 / np.where(variance > noise, variance, np.inf)
    per_width = np.sqrt(per_variance)
    z = total * per_width
    skew = third * per_variance * per_width
    kurtosis = fourth * per_variance * per_variance

    # Wilson and Hilferty's cube root takes out the skew of a gamma distribution.
    root = np.cbrt(1 + skew * z / 2)
    z = 3 * z / (1 + root + root * root)
    # Its shift of the median, skew / 6, must fade where the commonest outcome is no event at all.
    z += skew / (6 + 6 * skew * skew)

    # Cornish and Fisher's term for a flatter top than a gamma's, wherever it widens the set.
    flatness = np.clip(1.5 * skew * skew - kurtosis, 0, tuning.LARGEST_FLATNESS)
    return z * (1 - flatness / 24 * np.maximum(3 - z * z, 0))


def unified(z: FloatArray, variance: FloatArray, taus: FloatArray) -> FloatArray:
    """Feldman and Cousins' ordering, as a significance again. Masses are on the first axis.

    The best mass cannot lie below 0 or beyond ∞. Near those ends, outcomes that point past them
    count as less extreme and the others as more, so a set is never empty and still covers.
    """
    # The distances from each mass to m = 0 and to m = ∞, in standard deviations.
    slope = np.sqrt(variance)
    steps = (slope[1:] + slope[:-1]) / 2 * np.diff(taus).reshape(-1, *[1] * (z.ndim - 1))
    to_light = np.concatenate([np.zeros_like(steps[:1]), np.cumsum(steps, axis=0)])
    to_heavy = to_light[-1] - to_light
    size = np.abs(z)
    reordered = (size > np.minimum(to_light, to_heavy)) & (size < tuning.LARGEST_REORDERED_Z)

    size = size[reordered]
    points_to_light = z[reordered] > 0
    ahead = np.where(points_to_light, to_light[reordered], to_heavy[reordered]) + tuning.TINY
    behind = np.where(points_to_light, to_heavy[reordered], to_light[reordered]) + tuning.TINY
    # The rise of χ² from its least physical value, and the |z| with that rise on the other side.
    rise = size**2 - np.maximum(size - ahead, 0) ** 2
    opposite = np.where(rise > behind**2, (rise + behind**2) / (2 * behind), np.sqrt(rise))
    result = z.copy()
    result[reordered] = np.sign(z[reordered]) * -ndtri((ndtr(-size) + ndtr(-opposite)) / 2)
    return result


def disagree(z: FloatArray) -> BoolArray:
    """Whether z stays far from zero at every mass, along the first axis."""
    return (z.min(axis=0) > tuning.DISAGREEMENT_Z) | (z.max(axis=0) < -tuning.DISAGREEMENT_Z)


def with_one_sided_test(z: FloatArray, information: FloatArray) -> FloatArray:
    """z, with a test that keeps its power at heavy masses where the windows share few speeds.

    η never rises, so the weights of a lighter mass m* still test a heavier one from above. Beyond
    m*, the result is small only if z(m*) is not large and positive, nor z(m) large and negative.
    """
    last = np.flatnonzero(information >= tuning.INFORMATION_SHARE * information.max())[-1]
    at_last = z[last]
    heavier = z[last + 1 :]
    # Each experiment keeps one sign, so that z does not pass through zero between two masses.
    beyond = np.where(at_last > 0, np.maximum(at_last, -heavier), np.minimum(heavier, 0))
    return np.vstack([z[: last + 1], beyond])
