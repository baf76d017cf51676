"""One model, stated both to dmlib and to pyhf. The tests and the benchmark compare the two."""

import numpy as np
import pyhf

import dmlib
from dmlib.estimators.likelihood.binned_data import unit_signal
from dmlib.estimators.likelihood.binned_likelihood import BinnedLikelihood
from dmlib.experiment.binned.model import fine_model

N_BINS = 30
EXPOSURE_ERROR = 0.1
BACKGROUND_ERRORS = {"flat": 0.1, "falling": 0.3}
BACKGROUNDS = {"flat": np.full(N_BINS, 2.0), "falling": 4 * np.exp(-np.arange(N_BINS) / 6)}


SIGNAL = dmlib.Signal(dmlib.Wimp(30, 1e-44), "standard")


def xenon():
    q_kev = np.linspace(4, 40, N_BINS)
    return dmlib.TabulatedDetector(
        "Xe",
        1000,
        q_kev,
        np.eye(N_BINS),
        background=BACKGROUNDS,
        background_error=BACKGROUND_ERRORS,
        exposure_error=EXPOSURE_ERROR,
    )


def dmlib_likelihood():
    """A 30 GeV WIMP in xenon. The signal's strength is its expected number of events."""
    model = fine_model(xenon())
    (signal,), _ = unit_signal([model], SIGNAL)
    return BinnedLikelihood([[signal, *model.backgrounds]])


def pyhf_model(signal_shares):
    def size_error(name, error):
        return {"name": name, "type": "normsys", "data": {"lo": 1 - error, "hi": 1 + error}}

    strength = {"name": "mu", "type": "normfactor", "data": None}
    modifiers = [strength, size_error("exposure", EXPOSURE_ERROR)]
    samples = [{"name": "signal", "data": signal_shares.tolist(), "modifiers": modifiers}]
    for name, counts in BACKGROUNDS.items():
        modifiers = [size_error(name, BACKGROUND_ERRORS[name])]
        samples.append({"name": name, "data": counts.tolist(), "modifiers": modifiers})
    bounds = [{"name": "mu", "bounds": [[0, 500]], "inits": [10]}]
    channels = [{"name": "xenon", "samples": samples}]
    return pyhf.Model({"channels": channels, "parameters": bounds}, poi_name="mu")


def pyhf_statistic(model, signal_events, data):
    """t, for counts that are followed by their auxiliary measurements."""
    config = model.config
    settings = (config.suggested_init(), config.suggested_bounds(), config.suggested_fixed())
    return float(pyhf.infer.test_statistics.tmu_tilde(signal_events, data, model, *settings))


def dmlib_statistic(likelihood, signal_events, observation):
    held = likelihood.fit(observation, signal_events)
    return held.deviance - likelihood.fit(observation).deviance
