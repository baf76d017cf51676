"""w_X(v): how many events a detector records at each speed, for a given halo function."""

from functools import cached_property

import numpy as np

from dmlib.arrays import FloatArray, Values
from dmlib.experiment.detector import Detector
from dmlib.physics.form_factors import mean_form_factor2
from dmlib.physics.nuclei import alpha
from dmlib.physics.rate import rate_constant
from dmlib.physics.wimp import sigma_si_cm2

_N_CELLS = 1 << 14


class Acceptance:
    """g(Q) = E A² F²(Q) ε(Q), tabulated in √Q over the window. Then w(v) = 2v g / α²."""

    def __init__(self, detector: Detector) -> None:
        self.detector, self.nucleus = detector, detector.nucleus
        self.start, self.stop = np.sqrt([detector.q_min_kev, detector.q_max_kev])
        self._edges = np.linspace(self.start, self.stop, _N_CELLS + 1)
        self._per_root = _N_CELLS / (self.stop - self.start)
        # The zero at each end stands for everything outside the window.
        self._table = np.pad(self.exact((self._edges[1:] + self._edges[:-1]) ** 2 / 4), 1)

    def exact(self, q_kev: FloatArray) -> FloatArray:
        detector = self.detector
        f2 = mean_form_factor2(q_kev, detector.target, detector.form_factor)
        return detector.require_exposure() * self.nucleus.a**2 * f2 * detector.efficiency_at(q_kev)

    def at(self, root_kev: Values, scale: Values = 1.0) -> FloatArray:
        """g at √Q = `root_kev` × `scale`."""
        cell = root_kev * (scale * self._per_root)
        cell += 1 - self.start * self._per_root
        return self._table.take(cell.astype(np.intp), mode="clip")

    def weight(self, v_km_s: FloatArray, mass_gev: Values) -> FloatArray:
        """w(v)."""
        a = alpha(self.nucleus, mass_gev)
        return 2 * v_km_s * self.at(v_km_s, 1 / a) / a**2

    def area(self, v_km_s: FloatArray, mass_gev: Values) -> FloatArray:
        """∫w dv from 0 up to v, which is ∫g dQ."""
        position = (v_km_s / alpha(self.nucleus, mass_gev) - self.start) * self._per_root
        position = np.clip(np.nan_to_num(position), 0, _N_CELLS)
        cell = np.minimum(position.astype(np.intp), _N_CELLS - 1)
        below, above = self._cumulative[cell], self._cumulative[cell + 1]
        return below + (above - below) * (position - cell)

    def reach_km_s(self, mass_gev: float) -> tuple[float, float]:
        """The speeds at the ends of the window."""
        a = alpha(self.nucleus, mass_gev)
        return float(a * self.start), float(a * self.stop)

    @cached_property
    def _cumulative(self) -> FloatArray:
        return np.append(0, np.cumsum(self._table[1:-1] * np.diff(self._edges**2)))


def events_per_cm2(mass_gev: Values, rho_gev_cm3: float) -> Values:
    """ρ c(m), such that dN/dv = σ η(v) w(v) times this."""
    return rate_constant(mass_gev, rho_gev_cm3) / sigma_si_cm2(1.0, mass_gev)
