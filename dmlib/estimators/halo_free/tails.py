"""From a score to a significance that is standard normal at the true mass."""

import numpy as np
from scipy.special import ndtr, ndtri

from dmlib.arrays import BoolArray, FloatArray

#: Experiments that no mass brings within this many standard deviations disagree: p < 0.001.
DISAGREE = float(-ndtri(0.0005))


def significance(cumulants: FloatArray, noise: FloatArray) -> FloatArray:
    """U / √V, corrected for the shape that its distribution has with few events.

    Where V is below `noise`, the windows share no speeds, φ is rounding error, and z is zero.
    """
    total, variance, third, fourth = cumulants
    inverse = 1 / np.where(variance > noise, variance, np.inf)
    z = total * (per_width := np.sqrt(inverse))
    skew = third * inverse * per_width
    # Wilson and Hilferty's cube root takes out the skew of a gamma distribution. Its shift of the
    # median, skew / 6, must fade where the commonest outcome is no event at all.
    root = np.cbrt(1 + skew * z / 2)
    z = 3 * z / (1 + root + root * root) + skew / (6 + 6 * skew * skew)
    # Cornish and Fisher's term for a flatter top than that, wherever it widens the set.
    flatness = np.clip(1.5 * skew * skew - fourth * inverse * inverse, 0, 2)
    return z * (1 - flatness / 24 * np.maximum(3 - z * z, 0))


def unified(z: FloatArray, variance: FloatArray, taus: FloatArray) -> FloatArray:
    """Feldman and Cousins' ordering, as a significance again. Masses are on the first axis.

    The best mass cannot lie below 0 or beyond ∞. Near those ends, outcomes that point past them
    count as less extreme and the others as more, so a set is never empty and still covers.
    """
    slope = np.sqrt(variance)
    steps = (slope[1:] + slope[:-1]) / 2 * np.diff(taus).reshape(-1, *[1] * (z.ndim - 1))
    to_light = np.concatenate([0 * steps[:1], np.cumsum(steps, axis=0)])
    to_heavy = to_light[-1] - to_light
    changed = (np.abs(z) > np.minimum(to_light, to_heavy)) & (np.abs(z) < 8)
    size, rising = np.abs(z[changed]), z[changed] > 0
    light, heavy = to_light[changed] + 1e-9, to_heavy[changed] + 1e-9
    own, other = np.where(rising, light, heavy), np.where(rising, heavy, light)
    rise = size**2 - np.maximum(size - own, 0) ** 2  # of χ² from its least physical value
    opposite = np.where(rise > other**2, (rise + other**2) / (2 * other), np.sqrt(rise))
    result = z.copy()
    result[changed] = np.sign(z[changed]) * -ndtri((ndtr(-size) + ndtr(-opposite)) / 2)
    return result


def disagree(z: FloatArray) -> BoolArray:
    """Whether z stays far from zero at every mass, along the first axis."""
    return (z.min(axis=0) > DISAGREE) | (z.max(axis=0) < -DISAGREE)
