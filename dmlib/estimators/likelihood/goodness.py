"""Whether a fit describes each detector's spectrum."""

import numpy as np
from scipy import special

from dmlib.estimators.likelihood.fit import LikelihoodFit


def spectrum_p_values(fit: LikelihoodFit) -> list[float]:
    """Each detector against a fit: Kolmogorov's test of the shape, and Poisson's of the count.

    The result is twice the smaller p-value. It errs high, since the model was fitted to the events.
    """
    p_values = []
    for dataset, bins, sources in zip(fit.datasets, fit.bins, fit.fitted_counts(), strict=True):
        expected = sum(sources.values(), np.finfo(float).tiny)
        observed = bins.count(dataset)[0]
        n = observed.sum()
        mean = np.sum(expected)
        if n == 0:
            p_values.append(min(1.0, 2 * float(np.exp(-mean))))
            continue
        of_count = 2 * min(special.pdtr(n, mean), special.pdtrc(n - 1, mean))
        distance = np.abs(np.cumsum(observed / n - expected / mean)).max()
        p_values.append(float(min(1, 2 * of_count, 2 * special.kolmogorov(np.sqrt(n) * distance))))
    return p_values
