"""Whether a WIMP describes a spectrum, under the assumed halo."""

import numpy as np
from scipy import special

from dmlib.arrays import FloatArray
from dmlib.estimators.fixed_halo.binned_data import BinnedData, merged_likelihood, unit_signal
from dmlib.estimators.fixed_halo.signals import Signal


def fitted_counts(data: BinnedData, signal: Signal) -> list[FloatArray]:
    """Each detector's expected counts for one experiment, at the best fit of the uncertainties."""
    signals, total = unit_signal(data.models, signal)
    ((_, observation),) = data.blocks(np.arange(1))
    fit = data.likelihood(signals).fit(observation, total)
    every_bin = [np.arange(model.n_bins) for model in data.models]
    expected = merged_likelihood(data.models, signals, every_bin).expected(fit.parameters)
    return [counts[0] for counts in expected]


def spectrum_p_values(data: BinnedData, signal: Signal) -> list[float]:
    """Each detector against a model: Kolmogorov's test of the shape, and Poisson's of the count.

    The result is twice the smaller p-value. It errs high, since the model was fitted to the events.
    """
    p_values = []
    for dataset, model, expected in zip(
        data.datasets, data.models, fitted_counts(data, signal), strict=True
    ):
        observed = model.bins.count(dataset)[0]
        n = observed.sum()
        mean = expected.sum()
        if n == 0:
            p_values.append(min(1.0, 2 * float(np.exp(-mean))))
            continue
        of_count = 2 * min(special.pdtr(n, mean), special.pdtrc(n - 1, mean))
        distance = np.abs(np.cumsum(observed / n - expected / mean)).max()
        p_values.append(float(min(1, 2 * of_count, 2 * special.kolmogorov(np.sqrt(n) * distance))))
    return p_values
