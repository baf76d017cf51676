"""Target materials: an isotope, a natural or enriched element, or a compound."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeAlias

import periodictable

from dmlib.errors import InputError, NotEstimableError, positive, shortened
from dmlib.physics.nuclei import Nucleus, find_element, nucleus, split_isotope

# Read in any letter case. As a formula, "CSI" would be carbon, sulphur and iodine.
_COMMON_COMPOUNDS = {
    name.lower(): name
    for name in ("CaWO4", "NaI", "CsI", "C3F8", "CF3I", "CF4", "CS2", "Al2O3", "SiO2", "SiC", "CO2")
}
# In capitals, these are far more likely one element than two.
_DOUBTFUL_PAIRS = re.compile("SI|CS|PB|SN|BI|NI|IN|NB|SB|SC|YB|CU")
# Representative abundances in per cent. periodictable has none for uranium. For lithium it takes
# the middle of IUPAC's range, which includes material that has been depleted of Li6.
_ABUNDANCES = {
    "Li": {6: 7.59, 7: 92.41},
    "U": {234: 0.0054, 235: 0.7204, 238: 99.2742},
}

#: Isotopes, each with its fraction of the target's mass.
Components: TypeAlias = tuple[tuple[Nucleus, float], ...]
#: Rounded fractions of atoms may miss a total of 1 by this much.
_FRACTION_TOLERANCE = 0.005


@dataclass(frozen=True)
class Target:
    """Isotopes, each with its fraction of the target's mass."""

    name: str
    components: Components

    @property
    def is_compound(self) -> bool:
        """Whether it holds more than one element."""
        return len({isotope.z for isotope, _ in self.components}) > 1

    @cached_property
    def elements(self) -> dict[str, Components]:
        """The components, by chemical symbol."""
        return {
            periodictable.elements[z].symbol: tuple(c for c in self.components if c[0].z == z)
            for z in dict.fromkeys(isotope.z for isotope, _ in self.components)
        }

    def by_element(self, setting: str, given: Any) -> dict[str, Any]:
        """The dictionary `given` for a `setting`, checked to have one entry for each element."""
        names = [str(name).capitalize() for name in given] if isinstance(given, Mapping) else []
        if sorted(names) != sorted(self.elements):
            raise InputError(
                f"{setting} needs one entry for each element of {self.name} "
                f"({', '.join(self.elements)}), not {', '.join(names) or repr(given)}."
            )
        return dict(zip(names, given.values(), strict=True))

    @cached_property
    def nucleus(self) -> Nucleus:
        """The nucleus that recoils: for a mixture, the mean isotope weighted by SI rate."""
        if self.is_compound:
            raise NotEstimableError(
                f"{self.name} is a compound. The paper's estimators turn each energy into a WIMP "
                "speed, so they need to know which nucleus recoiled. The other methods do not."
            )
        first = self.components[0][0]
        if len(self.components) == 1:
            return first
        a2 = sum(fraction * isotope.a**2 for isotope, fraction in self.components)
        mass_gev = sum(f * isotope.a**2 * isotope.mass_gev for isotope, f in self.components) / a2
        return Nucleus(self.name, first.z, a2**0.5, mass_gev)

    @property
    def has_spin(self) -> bool:
        """Whether any of its isotopes scatters spin-dependently."""
        return any(isotope.spin and isotope.spin.j for isotope, _ in self.components)

    @property
    def with_spin(self) -> Components:
        """The components that scatter spin-dependently. An error if there are none."""
        found = tuple((n, f) for n, f in self.components if n.spin and n.spin.j > 0)
        if found:
            return found
        if self.unknown_spins:
            raise InputError(
                f"No spin is tabulated for {', '.join(self.unknown_spins)}. Give your own: "
                f'dmlib.nucleus("{self.unknown_spins[0]}", dmlib.Spin(j, s_p, s_n)).'
            )
        raise InputError(
            f"{self.name} has no nuclear spin, so it has no spin-dependent scattering. "
            "Choose an odd isotope, such as F19 or Ge73."
        )

    @property
    def unknown_spins(self) -> list[str]:
        """The names of the isotopes whose spin is neither tabulated nor stated."""
        return [isotope.name for isotope, _ in self.components if isotope.spin is None]


def only_isotope_with_spin(target: Target) -> tuple[Nucleus, float]:
    """The one component that scatters spin-dependently, or an error."""
    if len(target.with_spin) > 1:
        raise NotEstimableError(
            f"{target.name} has several isotopes with spin, so the SD estimators cannot tell "
            "which recoiled. Name one isotope, with its share of the exposure."
        )
    return target.with_spin[0]


TargetLike: TypeAlias = (
    str
    | Nucleus
    | Target
    | Mapping[str, float]
    | Mapping[Nucleus, float]
    | Mapping[str | Nucleus, float]
)


def as_target(target: TargetLike) -> Target:
    """Read `"Ge76"`, `"Ge"`, `"CaWO4"`, or fractions of atoms: `{"Ge76": 0.88, "Ge74": 0.12}`."""
    if isinstance(target, Target):
        return target
    if isinstance(target, Nucleus):
        return Target(target.name, ((target, 1.0),))
    if isinstance(target, str):
        return _from_name(target.strip())
    if not isinstance(target, Mapping):
        raise InputError(f'A target is a name such as "Ge76", "Xe" or "NaI", not {target!r}.')
    atoms = [
        (key if isinstance(key, Nucleus) else nucleus(key), positive(f"The fraction of {key}", x))
        for key, x in target.items()
    ]
    total = sum(share for _, share in atoms)
    if abs(total - 1) > _FRACTION_TOLERANCE:
        raise InputError(f"The fractions of a mixture must add up to 1, not {total:g}.")
    return _from_atoms(" + ".join(f"{100 * x:g}% {n.name}" for n, x in atoms), atoms)


@cache
def _from_name(name: str) -> Target:
    name = _COMMON_COMPOUNDS.get(name.lower(), name)
    element = find_element(name)
    formula = _formula(name)
    parts = split_isotope(name)
    is_common = name.lower() in _COMMON_COMPOUNDS or name == "SI"
    if parts and not is_common and (parts[1] in parts[0].isotopes or not formula):
        return as_target(nucleus(name))
    if formula and name.isupper() and not is_common and (element or _DOUBTFUL_PAIRS.search(name)):
        other = element.symbol if element else _DOUBTFUL_PAIRS.sub(lambda m: m[0].title(), name)
        raise InputError(
            f'"{name}" could be {element.name if element else other} or a compound of '
            f'{" + ".join(e.name for e in formula)}. Write "{other}" for the first, or '
            f'"{"".join(f"{e.symbol}{n:g}" for e, n in formula.items())}" for the second.'
        )
    if element:
        return _from_atoms(element.symbol, _natural(element, 1))
    if not formula:
        raise InputError(
            f'Unknown isotope or material "{shortened(name)}". Give an isotope (Ge76), a natural '
            "element (Ge) or a formula (CaWO4)."
        )
    return _from_atoms(name, [atom for e, n in formula.items() for atom in _natural(e, n)])


def _formula(name: str) -> dict[Any, float]:
    """The atoms of a compound, with letter case as typed. Empty if it is not one."""
    try:
        atoms = periodictable.formula(name).atoms if name.isalnum() and len(name) < 100 else {}
    except Exception:  # The parser raises its own classes as well as ValueError.
        return {}
    return atoms if len(atoms) > 1 and all(find_element(e.symbol) for e in atoms) else {}


def _natural(element: Any, count: float) -> list[tuple[Nucleus, float]]:
    found = {i.isotope: i.abundance for i in element if i.abundance > 0}
    found = _ABUNDANCES.get(element.symbol, found)
    if not found:
        raise InputError(f"{element.symbol} has no natural isotopes. Name the isotope.")
    return [(nucleus(f"{element.symbol}{a}"), count * share / 100) for a, share in found.items()]


def _from_atoms(name: str, atoms: list[tuple[Nucleus, float]]) -> Target:
    total = sum(count * isotope.mass_gev for isotope, count in atoms)
    return Target(name, tuple((n, count * n.mass_gev / total) for n, count in atoms))
