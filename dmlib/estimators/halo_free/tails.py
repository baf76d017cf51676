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


def significance(cumulants: Cumulants, noise: Values) -> FloatArray:
    """U / √V, corrected for the shape that its distribution has with few events.

    Where V is below `noise`, the windows share no speeds, φ is rounding error, and z is zero.
    """
    total, variance, third, fourth = cumulants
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
