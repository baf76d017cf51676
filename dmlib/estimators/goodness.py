"""Whether one WIMP describes the events at all."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from dmlib.estimators.conditional import label_tests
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


def label_p_value(datasets: Sequence[Dataset], mass_gev: float) -> float:
    """Whether the experiments share their events as one WIMP of this mass requires, for any halo.

    Each experiment's count in each quarter of the pooled speeds is set against its expectation.
    The result is twice the smaller of that test's p-value and the p-value of z.
    """
    (test,) = label_tests(datasets)
    speeds = [a * root for a, root in zip(test.alphas(mass_gev), test.roots, strict=True)]
    edges = np.quantile(np.concatenate(speeds), [0.25, 0.5, 0.75])
    seen, expected = np.zeros((2, len(datasets), 4))
    for x, v in enumerate(speeds):
        quarter, odds = np.searchsorted(edges, v), test.odds(x, mass_gev) | {x: np.ones(len(v))}
        norm = sum(odds.values())
        seen[x] = np.bincount(quarter, minlength=4)
        for y, weight in odds.items():
            expected[y] += np.bincount(quarter, weight / norm, 4)
    deviance = 2 * special.kl_div(seen, expected).sum()
    of_counts = special.chdtrc(4 * (len(datasets) - 1) - 1, deviance)
    of_z = 2 * special.ndtr(-abs(test.significance(mass_gev, z_max=np.inf)[0]))
    return float(min(1, 2 * of_counts, 2 * of_z))
