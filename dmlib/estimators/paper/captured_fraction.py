"""The share of the coupling that Eq. 17 sees, since slow WIMPs recoil below the threshold."""

import numpy as np

from dmlib.errors import positive
from dmlib.estimators.paper.scatterer import Scatterer, paper_kind
from dmlib.estimators.requirements import warn_of_ignored
from dmlib.experiment.base_detector import as_detector
from dmlib.experiment.detector import Detector
from dmlib.physics.halos import HaloLike, checked_halo, eta_area
from dmlib.physics.nuclei import alpha
from dmlib.physics.wimp import Interaction


def captured_fraction(
    detector: Detector, mass_gev: float, halo: HaloLike, interaction: str | Interaction = "si"
) -> float:
    """The fraction K of the true coupling that the paper's Eq. 17 estimates.

    K = ∫ f1(v) min(1, v_hi/v) dv from v_lo up, where v_lo and v_hi are the speeds at the ends of
    the window. Speeds at which the efficiency is zero do not count.

    Parameters
    ----------
    detector : Detector
        The detector.
    mass_gev : float
        The WIMP's mass.
    halo : Halo or str
        The distribution of WIMP speeds, or its name.
    interaction : Interaction or {"si", "sd"}
        Whether the form factor is that of spin-independent or of spin-dependent scattering.

    Returns
    -------
    float
        A number from 0 to 1.
    """
    detector = as_detector(detector)
    halo = checked_halo(halo)
    nucleus = Scatterer(detector, paper_kind(interaction)).nucleus
    q = detector.efficiency_rows_kev
    warn_of_ignored(detector, "K", ["background", "resolution_kev", *detector.errors])
    v = alpha(nucleus, positive("mass_gev", mass_gev)) * np.sqrt(q)
    seen = np.broadcast_to(detector.efficiency_at((q[1:] + q[:-1]) / 2) > 0, len(q) - 1)
    stretches = v[np.flatnonzero(np.diff(seen, prepend=False, append=False))].reshape(-1, 2)
    return float(seen[0] * v[0] * halo.eta(v[0]) + sum(eta_area(halo, *ends) for ends in stretches))
