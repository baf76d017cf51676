"""Speed distributions in the laboratory frame, each given by η(v) = ∫_v f1(u)/u du."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf, erfc

from dmlib.arrays import FloatArray, Numbers, Values, panels
from dmlib.errors import InputError, as_numbers, positive, shortened, unknown, warn

#: A stream ends this many standard deviations above its speed, which leaves out 1e-12 of it.
_STREAM_REACH = 7
#: The fractions of a mixture must add up to 1 within this.
_FRACTION_TOLERANCE = 1e-6
#: Noise in a simulated halo's table may make η rise by this share of its peak.
_LARGEST_RISE = 0.01
#: A table whose integral is further from 1 than this is probably in another unit.
_AREA_TOLERANCE = 0.02
#: A table of f1 is integrated at this many speeds besides its own, which is every 0.2 km/s.
_N_FINE_SPEEDS = 4001


class Halo(Protocol):
    """What dmlib needs of a halo. Any object with these two members will do."""

    @property
    def v_max_km_s(self) -> float:
        """The speed above which η is zero."""

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs faster than v, in s/km."""


#: A halo, or the name of one.
HaloLike: TypeAlias = Halo | str


def checked_halo(halo: Any) -> Halo:
    """A halo, from itself or from its name."""
    if isinstance(halo, str):
        return named_halo(halo)
    if isinstance(halo, type) or not (hasattr(halo, "eta") and hasattr(halo, "v_max_km_s")):
        raise InputError(
            'Expected a halo, such as "standard" or dmlib.TruncatedMaxwellian(), not '
            f"{shortened(repr(halo))}."
        )
    return halo


def _check_speeds(halo: Any) -> None:
    for field in fields(halo):
        positive(field.name, getattr(halo, field.name))


@dataclass(frozen=True)
class ShiftedMaxwellian:
    """The paper's halo: a Maxwellian that is cut in the laboratory frame, and not renormalised.

    Parameters
    ----------
    v0_km_s : float
        The most probable speed in the Galactic frame.
    v_earth_km_s : float
        The Earth's speed through the halo.
    v_max_km_s : float
        The highest speed in the laboratory frame.
    """

    v0_km_s: float = 220.0
    v_earth_km_s: float = 231.0
    v_max_km_s: float = 700.0

    def __post_init__(self) -> None:
        _check_speeds(self)

    def f1(self, v_km_s: Numbers) -> FloatArray:
        """The distribution of speeds at `v_km_s`, in s/km."""
        v = as_numbers("v_km_s", v_km_s, "km/s")
        v0 = self.v0_km_s
        ve = self.v_earth_km_s
        shape = np.exp(-(((v - ve) / v0) ** 2)) - np.exp(-(((v + ve) / v0) ** 2))
        return np.where(v <= self.v_max_km_s, v / (np.sqrt(np.pi) * v0 * ve) * shape, 0.0)

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs that are faster than `v_km_s`, in s/km."""
        v0 = self.v0_km_s
        ve = self.v_earth_km_s

        def uncut(v: Values) -> FloatArray:
            return (erfc((v - ve) / v0) - erfc((v + ve) / v0)) / (2 * ve)

        return np.maximum(uncut(as_numbers("v_km_s", v_km_s, "km/s")) - uncut(self.v_max_km_s), 0)


@dataclass(frozen=True)
class TruncatedMaxwellian:
    """The standard halo: a Maxwellian that is cut at the Galactic escape speed.

    The defaults are those of Baxter et al., arXiv:2105.00599, with the Sun's speed for the Earth's.
    They recommend adding the Earth's orbital velocity on 9 March, which gives 253.7 km/s. Near a
    threshold that matters, so pass it to compare with a result that follows them.

    Parameters
    ----------
    v0_km_s : float
        The most probable speed in the Galactic frame.
    v_earth_km_s : float
        The Earth's speed through the halo.
    v_esc_km_s : float
        The escape speed in the Galactic frame.
    """

    v0_km_s: float = 238.0
    v_earth_km_s: float = 250.6
    v_esc_km_s: float = 544.0

    def __post_init__(self) -> None:
        _check_speeds(self)
        if self.v_earth_km_s >= self.v_esc_km_s:
            raise InputError("v_earth_km_s must be below v_esc_km_s.")

    @property
    def v_max_km_s(self) -> float:
        """The highest speed in the laboratory frame."""
        return self.v_esc_km_s + self.v_earth_km_s

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs that are faster than `v_km_s`, in s/km."""
        x = as_numbers("v_km_s", v_km_s, "km/s") / self.v0_km_s
        y = self.v_earth_km_s / self.v0_km_s
        z = self.v_esc_km_s / self.v0_km_s
        edge = 2 / np.sqrt(np.pi) * np.exp(-(z**2))
        low = np.minimum(x - y, z)
        high = np.minimum(x + y, z)
        area = erfc(low) - erfc(high) - edge * (high - low)
        return np.maximum(area, 0) / (2 * self.v_earth_km_s * (erf(z) - z * edge))


@dataclass(frozen=True)
class Stream:
    """WIMPs that pass the Earth at one velocity, with a Gaussian spread in each direction.

    Parameters
    ----------
    speed_km_s : float
        The stream's speed relative to the Earth.
    dispersion_km_s : float
        The standard deviation of each component of the velocity.
    """

    speed_km_s: float = 400.0
    dispersion_km_s: float = 20.0

    def __post_init__(self) -> None:
        _check_speeds(self)

    @property
    def v_max_km_s(self) -> float:
        """The highest speed in the laboratory frame."""
        return self.speed_km_s + _STREAM_REACH * self.dispersion_km_s

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs that are faster than `v_km_s`, in s/km."""
        v0 = np.sqrt(2) * self.dispersion_km_s
        return ShiftedMaxwellian(v0, self.speed_km_s, self.v_max_km_s).eta(v_km_s)


@dataclass(frozen=True)
class DarkDisk(Stream):
    """A disk of WIMPs that rotates with the Galaxy, and so is a slow, warm stream.

    Parameters
    ----------
    speed_km_s : float
        The speed by which the disk lags the Sun.
    dispersion_km_s : float
        The standard deviation of each component of the velocity.
    """

    speed_km_s: float = 50.0
    dispersion_km_s: float = 50.0


@dataclass(frozen=True)
class HaloMixture:
    """A halo that is made of several others.

    Parameters
    ----------
    components : list of (float, Halo)
        Each halo with its fraction of the local density. Any object with a method `eta(v_km_s)` and
        a number `v_max_km_s` is a halo.

    Examples
    --------
    >>> halo = dmlib.HaloMixture([(0.8, dmlib.TruncatedMaxwellian()), (0.2, dmlib.Stream())])
    """

    components: Sequence[tuple[float, Halo]]

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "components", tuple((f, checked_halo(h)) for f, h in self.components)
        )
        total = sum(positive("A halo's fraction", f, or_zero=True) for f, _ in self.components)
        if abs(total - 1) > _FRACTION_TOLERANCE:
            raise InputError(f"The fractions of a halo mixture must add up to 1, not {total:g}.")

    @property
    def v_max_km_s(self) -> float:
        """The highest speed in the laboratory frame."""
        return max(halo.v_max_km_s for _, halo in self.components)

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs that are faster than `v_km_s`, in s/km."""
        return np.asarray(sum(fraction * halo.eta(v_km_s) for fraction, halo in self.components))


class TabulatedHalo:
    """A halo from a table, which is not renormalised.

    Parameters
    ----------
    v_km_s : array_like
        Rising speeds in the laboratory frame.
    eta, f1 : array_like, optional
        Give one: the mean inverse speed η(v), or the speed distribution f1(v), in s/km. η is linear
        between the rows, and zero above them.
    """

    def __init__(
        self, v_km_s: ArrayLike, *, eta: ArrayLike | None = None, f1: ArrayLike | None = None
    ) -> None:
        if (eta is None) == (f1 is None):
            raise InputError("Give a tabulated halo either eta or f1.")
        v = as_numbers("v_km_s", v_km_s, "km/s").copy()
        y = as_numbers("A halo's values", f1 if eta is None else eta, "s/km").copy()
        if v.ndim != 1 or v.shape != y.shape or len(v) < 2 or not np.isfinite([v, y]).all():
            raise InputError("A halo table needs two equal columns of two or more finite numbers.")
        if v[0] < 0 or (np.diff(v) <= 0).any() or (y < 0).any() or not y.any():
            raise InputError("A halo table needs rising speeds, and values that are not negative.")
        if eta is None:
            v, y = _eta_from_f1(v, y)
        rise = y - np.minimum.accumulate(y)
        if rise.max() > _LARGEST_RISE * y.max():
            raise InputError(
                f"η(v) cannot rise, but this table does by {v[rise.argmax()]:g} km/s. "
                "Is it f1(v) instead?"
            )
        self._v = v
        self._eta = y
        self.v_max_km_s = float(v[min(np.flatnonzero(y)[-1] + 1, len(v) - 1)])
        area = eta_area(self, 0, self.v_max_km_s)
        if abs(area - 1) > _AREA_TOLERANCE:
            warn(
                f"The halo table integrates to {area:.3g}, not 1, and rates scale with that. "
                "Speeds must be in km/s and values in s/km."
            )

    def eta(self, v_km_s: Numbers) -> FloatArray:
        """The mean inverse speed of the WIMPs that are faster than `v_km_s`, in s/km."""
        return np.interp(as_numbers("v_km_s", v_km_s, "km/s"), self._v, self._eta, right=0.0)

    def __repr__(self) -> str:
        return f"TabulatedHalo({len(self._v)} speeds up to {self.v_max_km_s:g} km/s)"


def _eta_from_f1(v: FloatArray, f1: FloatArray) -> tuple[FloatArray, FloatArray]:
    fine = np.union1d(v, np.linspace(v[0], v[-1], _N_FINE_SPEEDS))
    middle = (fine[1:] + fine[:-1]) / 2
    cells = np.interp(middle, v, f1) / middle * np.diff(fine)
    return fine, np.append(np.cumsum(cells[::-1])[::-1], 0.0)


def eta_area(halo: Halo, start_km_s: float, stop_km_s: float) -> float:
    """∫η dv. Over all speeds this equals ∫f1 dv."""
    v, dv = panels(min(start_km_s, halo.v_max_km_s), min(stop_km_s, halo.v_max_km_s))
    return float(halo.eta(v) @ dv)


HALOS: dict[str, Halo] = {
    "paper": ShiftedMaxwellian(),
    "standard": TruncatedMaxwellian(),
    "dark_disk": HaloMixture([(0.75, ShiftedMaxwellian()), (0.25, DarkDisk())]),
    "stream": HaloMixture([(0.8, ShiftedMaxwellian()), (0.2, Stream())]),
}


def named_halo(name: str) -> Halo:
    """One of the halos that the notebooks use. Its name alone works wherever a halo does.

    Parameters
    ----------
    name : {"paper", "standard", "dark_disk", "stream"}
        The `ShiftedMaxwellian`; the `TruncatedMaxwellian`; the first with 25% of the density in a
        `DarkDisk`; or the first with 20% in a `Stream`.

    Returns
    -------
    Halo
    """
    if name not in HALOS:
        raise InputError(unknown("halo", name, HALOS))
    return HALOS[name]


def describe_halo(halo: HaloLike) -> str:
    """A halo in words, with its speeds."""
    halo = checked_halo(halo)
    if isinstance(halo, HaloMixture):
        return " plus ".join(
            f"{share:.0%} {describe_halo(part)}" for share, part in halo.components
        )
    if isinstance(halo, Stream):
        kind = "a dark disk" if isinstance(halo, DarkDisk) else "a stream"
        return f"{kind} at {halo.speed_km_s:g} km/s, with a spread of {halo.dispersion_km_s:g} km/s"
    if isinstance(halo, TruncatedMaxwellian | ShiftedMaxwellian):
        cut = (
            f"escape speed {halo.v_esc_km_s:g}"
            if hasattr(halo, "v_esc_km_s")
            else f"top speed {halo.v_max_km_s:g}"
        )
        speeds = f"v0 {halo.v0_km_s:g}, Earth's speed {halo.v_earth_km_s:g}, {cut} km/s"
        return f"a Maxwellian halo ({speeds})"
    kind = "tabulated" if isinstance(halo, TabulatedHalo) else "user's"
    return f"a {kind} halo with speeds up to {halo.v_max_km_s:g} km/s"
