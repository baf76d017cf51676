"""Constants (CODATA, through SciPy) and every conversion to or from natural units."""

from scipy import constants

_codata = constants.value

C_KM_S = constants.c / 1e3
HBAR_C_GEV_FM = _codata("reduced Planck constant times c in MeV fm") / 1e3
G_FERMI_PER_GEV2 = _codata("Fermi coupling constant")
ATOMIC_MASS_GEV = _codata("atomic mass constant energy equivalent in MeV") / 1e3
ELECTRON_MASS_GEV = _codata("electron mass energy equivalent in MeV") / 1e3
PROTON_MASS_GEV = _codata("proton mass energy equivalent in MeV") / 1e3
NEUTRON_MASS_GEV = _codata("neutron mass energy equivalent in MeV") / 1e3

GEV_PER_KEV = 1e-6
GEV_PER_MEV = 1e-3
SECONDS_PER_DAY = constants.day
CM2_PER_PB = 1e-36

_HBAR_C_GEV_CM = HBAR_C_GEV_FM * 1e-13
_HBAR_GEV_S = constants.hbar / (constants.e * 1e9)
GEV_PER_KG = constants.c**2 / (constants.e * 1e9)

#: 1 GeV⁻² in cm².
CM2_PER_INVERSE_GEV2 = _HBAR_C_GEV_CM**2
#: A density of 1 GeV/cm³ in GeV⁴.
GEV4_PER_GEV_CM3 = _HBAR_C_GEV_CM**3
#: An exposure of 1 kg day, which is a pure number in natural units.
NATURAL_PER_KG_DAY = GEV_PER_KG * constants.day / _HBAR_GEV_S

#: The conventional local density (Shan 2011, Eq. 6).
RHO_GEV_CM3 = 0.3
