"""Coherent elastic scattering of solar, supernova and atmospheric neutrinos on nuclei.

neutrino_fluxes.csv gives each source's total flux, its relative error and its spectrum, which is
linear between the rows. A row with no share is a line. The spectra are a coarse resampling of those
that C. O'Hare compiled for arXiv:2109.03116.
"""

import csv
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path

import numpy as np

from dmlib.arrays import FloatArray, quadrature
from dmlib.physics.form_factors import si_form_factor2
from dmlib.physics.nuclei import Nucleus
from dmlib.physics.units import (
    CM2_PER_INVERSE_GEV2,
    G_FERMI_PER_GEV2,
    GEV_PER_KEV,
    GEV_PER_KG,
    GEV_PER_MEV,
    SECONDS_PER_DAY,
)

#: The weak mixing angle at low momentum transfer.
SIN2_THETA_W = 0.2386
#: Between two rows of the table, a spectrum is integrated at this many energies.
_LINES_PER_ROW = 16


@dataclass(frozen=True)
class NeutrinoFlux:
    """One source of neutrinos, as lines of rising energy. A continuum is many close lines."""

    energies_gev: FloatArray
    per_cm2_s: FloatArray
    relative_error: float

    def effective_flux(self, least_energy2: FloatArray) -> FloatArray:
        """Σ Φ (1 − E_min² / E²) over the lines above E_min, given E_min² in GeV²."""
        # The sum is linear in E_min² between two lines, so interpolating it is exact.
        nodes = np.append(0, self.energies_gev**2)
        above = np.append(np.cumsum(self.per_cm2_s[::-1])[::-1], 0)
        weighted = np.append(np.cumsum((self.per_cm2_s / nodes[1:])[::-1])[::-1], 0)
        return np.interp(least_energy2, nodes, above - nodes * weighted)


@cache
def neutrino_fluxes() -> dict[str, NeutrinoFlux]:
    """Every source in the table, by name."""
    text = Path(__file__).with_name("neutrino_fluxes.csv").read_text(encoding="ascii")
    rows = list(csv.reader(text.splitlines()))[1:]
    fluxes = {}
    for source, own_rows in groupby(rows, key=lambda row: row[0]):
        numbers = [[float(cell or "nan") for cell in row[1:]] for row in own_rows]
        flux, error, energy_mev, share_per_mev = np.transpose(numbers)
        if not np.isnan(share_per_mev[0]):
            nodes, widths = quadrature(energy_mev[:-1], energy_mev[1:], _LINES_PER_ROW)
            flux = flux[0] * (np.interp(nodes, energy_mev, share_per_mev) * widths).ravel()
            energy_mev = nodes.ravel()
        fluxes[source] = NeutrinoFlux(energy_mev * GEV_PER_MEV, flux, float(error[0]))
    return fluxes


def neutrino_rate(q_kev: FloatArray, nucleus: Nucleus, source: str, form_factor: str) -> FloatArray:
    """Recoils per kg of the isotope, day and keV, from one source.

    dσ/dQ = G_F² M / (4π) · [N − (1 − 4 sin²θ_W) Z]² · (1 − M Q / (2 E²)) · F²(Q). There are 1/M
    nuclei in a unit of mass, so the leading M cancels.
    """
    weak_charge = nucleus.a - nucleus.z - (1 - 4 * SIN2_THETA_W) * nucleus.z
    cm2_per_kev = G_FERMI_PER_GEV2**2 / (4 * np.pi) * CM2_PER_INVERSE_GEV2 * GEV_PER_KEV
    flux = neutrino_fluxes()[source].effective_flux(nucleus.mass_gev * q_kev * GEV_PER_KEV / 2)
    coherence = weak_charge**2 * si_form_factor2(q_kev, nucleus, form_factor)
    return GEV_PER_KG * SECONDS_PER_DAY * cm2_per_kev * coherence * flux
