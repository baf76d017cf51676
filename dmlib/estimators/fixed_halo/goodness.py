"""Whether a WIMP describes a spectrum, under the assumed halo."""

import numpy as np
from scipy import special

from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import background_spectrum, signal_spectrum
from dmlib.physics.halos import Halo
from dmlib.physics.wimp import Wimp


def spectrum_p_value(data: Dataset, wimp: Wimp, halo: Halo, rho_gev_cm3: float) -> float:
    """One experiment against a model: Kolmogorov's test of the shape, Poisson's of the count.

    Twice the smaller p-value. It errs high if the model was fitted to these events.
    """
    spectra = [
        signal_spectrum(data.detector, wimp, halo, rho_gev_cm3),
        background_spectrum(data.detector),
    ]
    n, expected = data.n_events, sum(spectrum.total for spectrum in spectra)
    if n == 0 or expected == 0:
        return float(n == 0) * min(1.0, 2 * float(np.exp(-expected)))
    count = 2 * min(special.pdtr(n, expected), special.pdtrc(n - 1, expected))
    share = sum(s.events_below(np.sort(data.energies_kev)) for s in spectra) / expected
    distance = np.abs(share - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    return float(min(1, 2 * count, 2 * special.kolmogorov(np.sqrt(n) * distance)))
