"""Moments of the speed distribution, from one experiment at a given mass."""

import numpy as np

from dmlib.arrays import FloatArray, Numbers
from dmlib.estimators.paper.cautions import check_order
from dmlib.estimators.paper.scatterer import Scatterer, paper_kind
from dmlib.estimators.paper.sums import Terms, terms_of
from dmlib.estimators.requirements import checked_mass, mass_axis
from dmlib.estimators.result import Estimate, symmetric
from dmlib.experiment.dataset import Dataset
from dmlib.physics.nuclei import alpha
from dmlib.physics.wimp import Interaction


def r_n(terms: Terms, n: int) -> FloatArray:
    """Eq. 30."""
    return (terms.bracket(n) / terms.bracket(0)) ** (1 / n)


def r_sigma(terms: Terms, scatterer: Scatterer) -> FloatArray:
    """Eq. 28."""
    return terms.bracket(0) / scatterer.exposure_kg_day


def r_n_powers(terms: Terms, n: int) -> FloatArray:
    """The powers of the M_n in R_n, which give its error."""
    return terms.powers({n: 1 / n, 0: -1 / n})


def velocity_moment(
    data: Dataset, mass_gev: Numbers, n: int, interaction: str | Interaction = "si"
) -> Estimate:
    """The paper's ⟨vⁿ⟩, over the speeds that the window reaches (Shan 2011, Eq. 13).

    Parameters
    ----------
    data : Dataset
        The events of one detector, as one experiment or a batch.
    mass_gev : float or array_like
        The WIMP's mass. For every mass in every experiment of a batch, pass `masses[:, None]`.
    n : int
        The order of the moment.
    interaction : Interaction or {"si", "sd"}
        Whether the form factor is that of spin-independent or of spin-dependent scattering.

    Returns
    -------
    Estimate
        In (km/s)ⁿ.
    """
    kind = paper_kind(interaction)
    terms = terms_of(data, (0, check_order(n)), kind)
    nucleus = Scatterer(data.detector, kind).nucleus
    m_chi = checked_mass(mass_gev, data)
    moment = alpha(nucleus, m_chi) ** n * terms.bracket(n) / terms.bracket(0)  # Eq. 13
    error = moment * np.sqrt(terms.relative_variance(n * r_n_powers(terms, n)))
    return symmetric(moment, error, f"⟨v^{n}⟩", mass_axis(m_chi, data))
