"""The public likelihood, which a user's own fitter can call."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dmlib.arrays import Values
from dmlib.errors import confidence_level, warn
from dmlib.estimators.batches import as_given
from dmlib.estimators.likelihood.binned_data import BinnedData, unit_signal
from dmlib.estimators.likelihood.calibration import POWER_CONSTRAINT
from dmlib.estimators.likelihood.discovery import local_p_value, search
from dmlib.estimators.likelihood.fit import FINE_TOLERANCE, LikelihoodFit
from dmlib.estimators.likelihood.limits import UpperLimit, likelihood_limits
from dmlib.estimators.result import ONE_SIGMA
from dmlib.experiment.dataset import Dataset, as_datasets, detectors_of
from dmlib.experiment.signal_origin import warn_of_origin
from dmlib.physics.rate import check_spins
from dmlib.physics.signal import Signal, as_signal
from dmlib.progress import progress_bar


class Likelihood:
    """The likelihood of any `Signal`, with every stated background and systematic uncertainty.

    Calling it on a signal gives −2 ln L, with the uncertainties profiled. It is zero for a perfect
    fit. An event where nothing at all is expected adds about 460, in place of infinity.

    To fit a mass, a splitting or a halo's parameters, hand −2 ln L to iminuit. A sampler such as
    emcee needs `-likelihood(signal) / 2` instead, after a prior that returns −∞ outside its range.
    Notebook 13 shows both.

    Parameters
    ----------
    datasets : Dataset or list of Dataset
        The events of one or more detectors. For a batch, each result gains a last axis.

    Examples
    --------
    >>> detector = dmlib.Detector("Ge", 100, 10, 20, background=dmlib.FlatBackground(3e-3))
    >>> likelihood = dmlib.Likelihood(dmlib.Dataset.from_counts(detector, 10))
    >>> one_event = dmlib.Signal(lambda q_kev, nucleus: 1e-3)
    >>> round(likelihood(one_event), 2)
    6.33
    >>> round(likelihood.fit(one_event).strengths[0].value, 2)
    7.0
    """

    def __init__(self, datasets: Dataset | Sequence[Dataset]) -> None:
        self.datasets = as_datasets(datasets)
        self._data = BinnedData(self.datasets)

    def __repr__(self) -> str:
        return f"Likelihood({self.datasets})"

    def __call__(self, signal: Signal) -> Values:
        """−2 ln L of a signal at its stated size, with the systematic uncertainties profiled."""
        signal = self._checked(signal)
        shape, total = unit_signal(self._data.models, signal)
        data = self._data.resolving(signal, shape)
        if data is not self._data:
            shape, total = unit_signal(data.models, signal)
        likelihood = data.likelihood(shape)
        # A fitter takes differences of nearby values, so they must be smooth.
        deviance = data.for_each(
            lambda events: likelihood.fit(events, total, tolerance=FINE_TOLERANCE).deviance
        )
        return as_given(deviance, self.datasets)

    def fit(self, signal: Signal | Sequence[Signal], cl: float = ONE_SIGMA) -> LikelihoodFit:
        """Fit a factor on a signal, or on each of several.

        Parameters
        ----------
        signal : Signal or list of Signal
            Several signals are added. An empty list fits the background alone.
        cl : float
            The confidence level of the intervals. The default is one standard deviation.

        Returns
        -------
        LikelihoodFit
            It has `strengths`, `pulls`, `p_value`, `to_frame()` and `plot()`.
        """
        signals = self._listed(signal)
        data = reduce(BinnedData.resolving, signals, self._data)
        return LikelihoodFit(data, signals, confidence_level(cl))

    def upper_limit(
        self, signal: Signal, cl: float = 0.9, *, power_constraint: float = POWER_CONSTRAINT
    ) -> UpperLimit:
        """The largest factor by which a signal may be multiplied.

        Parameters
        ----------
        signal : Signal
            The signal at a factor of 1.
        cl : float
            The confidence level.
        power_constraint : float
            As for `sigma_upper_limit`.

        Returns
        -------
        UpperLimit
            It has the factors `observed`, `unconstrained`, and `expected` from −2σ to +2σ.
        """
        with progress_bar("Limit"):
            limit = likelihood_limits(self._data, self._listed([signal]), cl, power_constraint)
        if np.isinf(limit.observed).all():
            warn("This signal gives no event in any detector, so there is no limit on it.")
        only = UpperLimit(limit.observed[0], limit.unconstrained[0], limit.expected[:, 0], cl)
        return as_given(only, self.datasets)

    def discovery_p_value(self, signal: Signal | Sequence[Signal]) -> Values:
        """The chance that the background alone would look as much like a signal as these events.

        Parameters
        ----------
        signal : Signal or list of Signal
            Only its shape matters. For a list, the p-value allows for having tried each of them.

        Returns
        -------
        float or ndarray
            The p-value. It is 1 if the best fit has no signal.
        """
        signals = self._listed(signal)
        with progress_bar("Discovery"):
            if len(signals) == 1:
                return as_given(local_p_value(self._data, signals[0]), self.datasets)
            return as_given(search(self._data, signals).p_value, self.datasets)

    def _listed(self, given: Signal | Sequence[Signal]) -> list[Signal]:
        signals = list(map(self._checked, given if isinstance(given, list | tuple) else [given]))
        for signal in signals:
            warn_of_origin(detectors_of(self.datasets), signal)
        return signals

    def _checked(self, given: object) -> Signal:
        signal = as_signal(given)
        check_spins([data.detector.target for data in self.datasets], signal.wimp)
        return signal
