"""The exact distribution of a sum of independent labels, on a lattice."""

import numpy as np

from dmlib.arrays import FloatArray, IntArray

_N_POINTS = 256
_PHASES = np.exp(
    -2j * np.pi / _N_POINTS * np.outer(np.arange(_N_POINTS), np.arange(_N_POINTS // 2 + 1))
)
_PHASES_LESS_ONE = (_PHASES - 1).astype(np.complex64)


def exact_tail(owner: IntArray, chances: FloatArray, jumps: FloatArray, n: int) -> FloatArray:
    """For each of n experiments, the chance that its sum lies as far from its mean as was seen.

    Event i belongs to experiment `owner[i]`. With probability `chances[y, i]` it has another label
    y, which moves the sum by `jumps[y, i]`. Jumps are rounded to a lattice, and the distribution of
    the rounded sum is the inverse Fourier transform of a product over the events.
    """
    informative = np.flatnonzero((chances * jumps != 0).any(axis=0))
    informative = informative[np.argsort(owner[informative], kind="stable")]
    owner, chances, jumps = owner[informative], chances[:, informative], jumps[:, informative]

    mean = (chances * jumps).sum(axis=0)
    variance = np.bincount(owner, (chances * jumps**2).sum(axis=0) - mean**2, n)
    # The lattice must be the same whichever labels were seen, or the test would not be exact.
    possible = np.where(chances > 0, jumps, 0)
    span = np.maximum(possible.max(axis=0), 0) - np.minimum(possible.min(axis=0), 0)
    largest = np.zeros(n)
    np.maximum.at(largest, owner, span)
    spacing = (3.5 * np.sqrt(np.maximum(variance, 0)) + 1.5 * largest) / (_N_POINTS / 2)
    steps = np.rint(possible / spacing[owner]).astype(np.intp)
    centre = np.bincount(owner, (chances * steps).sum(axis=0), n)

    transform = _product(owner, chances.astype(np.float32), steps % _N_POINTS, n)
    probability = np.fft.irfft(transform, _N_POINTS)
    # The labels that were seen put the sum at point 0. The lattice is a circle.
    distance = np.abs(
        (np.arange(_N_POINTS) - centre[:, None] + _N_POINTS / 2) % _N_POINTS - _N_POINTS / 2
    )
    as_far = distance >= np.minimum(np.abs(centre), _N_POINTS / 2 - 1)[:, None] - 1e-9
    # Single precision resolves probabilities down to about 1e-5.
    return np.clip((probability * as_far).sum(axis=1), 1e-5, 1)


def _product(owner: IntArray, chances: FloatArray, steps: IntArray, n: int) -> FloatArray:
    """Multiply in the k-th event of every experiment that has one, for k = 0, 1, ..."""
    counts = np.bincount(owner, minlength=n)
    order = np.argsort(-counts, kind="stable")
    starts, counts = (np.cumsum(counts) - counts)[order], counts[order]
    transform = np.ones((n, _PHASES.shape[1]), dtype=np.complex64)
    for k in range(counts[0]):
        events = starts[counts > k] + k
        factor = np.ones_like(transform[: len(events)])
        for chance, step in zip(chances[:, events], steps[:, events], strict=True):
            phases = _PHASES_LESS_ONE[step]
            phases.view(np.float32)[...] *= chance[:, None]
            factor += phases
        transform[: len(events)] *= factor
    return transform[np.argsort(order)]
