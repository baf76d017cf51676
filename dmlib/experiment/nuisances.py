"""Systematic uncertainties, and their true values in simulated experiments."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import special

from dmlib.arrays import LOOSE_ROUNDING, FloatArray

ENERGY_SCALE = "energy scale"


@dataclass(frozen=True)
class Nuisance:
    """The parameter θ of one systematic uncertainty. Equal ones are the same parameter."""

    name: str
    #: The place of its detector in the analysis, or None if it is common to every detector.
    detector: int | None = None


def child_seed(seed: np.random.SeedSequence, key: object) -> np.random.SeedSequence:
    """A seed of its own for each key, which depends on nothing else that is drawn."""
    number = key if isinstance(key, int) else zlib.crc32(repr(key).encode())
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))


class TrueValues:
    """The true value of each uncertain quantity in n experiments, drawn when it is first needed."""

    def __init__(self, rng: np.random.Generator, common: np.random.SeedSequence, n: int) -> None:
        self.rng = rng
        self.n = n
        self._common = common
        self._own_factors: dict[Nuisance, FloatArray] = {}

    def quantiles(self, nuisance: Nuisance) -> FloatArray:
        """Uniform numbers that are the same in every detector that has this uncertainty."""
        return np.random.default_rng(child_seed(self._common, nuisance.name)).random(self.n)

    def factor(self, errors: dict[Nuisance, float]) -> FloatArray:
        """True over stated size: gamma distributed, so never negative. A free size is as stated."""
        product = np.ones(self.n)
        for nuisance, error in errors.items():
            if not LOOSE_ROUNDING < error < np.inf:
                continue
            if nuisance.detector is None:
                product *= error**2 * special.gammaincinv(error**-2, self.quantiles(nuisance))
                continue
            if nuisance not in self._own_factors:
                self._own_factors[nuisance] = self.rng.gamma(error**-2, error**2, self.n)
            product *= self._own_factors[nuisance]
        return product
