"""Pictures of how the conditional method works."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.figure_tools import plain_text
from dmlib.display.style import style_of
from dmlib.errors import InputError
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights
from dmlib.estimators.halo_free.tuning import N_TAIL_SPEEDS
from dmlib.estimators.paper.cautions import scatterer_of
from dmlib.estimators.result import MassEstimate, standard_deviations
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import signal_spectrum
from dmlib.physics.halos import TabulatedHalo
from dmlib.physics.nuclei import alpha
from dmlib.physics.signal import REFERENCE_CM2, Signal
from dmlib.physics.wimp import Interaction, Wimp
from dmlib.text import percent

#: The events are pooled in ten ranges of speed, which leave out the fastest 1%.
_SPEED_QUANTILES = np.linspace(0, 0.99, 11)


def draw_test_curve(ax: Axes, estimate: MassEstimate) -> pd.DataFrame:
    """Draw z against the trial mass on `ax`, with the ends of the `estimate`'s interval."""
    assert estimate.curve is not None
    masses = estimate.curve.mass_gev
    z = estimate.curve.statistic
    level = standard_deviations(estimate.cl)
    ax.axhspan(-level, level, color="0.85", label=f"accepted at {percent(estimate.cl)}")
    ends = [
        float(end)
        for piece in estimate.piece_list()
        for end, is_open in ((piece.lower, piece.open_lower), (piece.upper, piece.open_upper))
        if not is_open
    ]
    for end in ends:
        ax.axvline(end, color="0.3", linestyle=":", label="ends of the interval")
    # A narrow piece can lie between two masses of the curve, so the line passes through the ends.
    at_ends = level * np.sign(np.interp(ends, masses, z))
    line = sorted(zip([*masses, *ends], [*z, *at_ends], strict=True))
    ax.plot(*np.transpose(line), color="black", marker=".", markersize=3, label="conditional test")
    ax.set(xscale="log", xlabel="Trial mass (GeV)", ylabel="z (standard deviations)", ylim=(-5, 5))
    return pd.DataFrame({"mass_gev": masses, "z": z})


def draw_label_shares(ax: Axes, datasets: list[Dataset], mass_gev: float) -> pd.DataFrame:
    """Draw on `ax` the first of the `datasets`' share of the events at each speed.

    The speeds, and the share that is predicted, are those at the trial `mass_gev`.
    """
    flat = TabulatedHalo([0, 1e5, 1.00001e5], eta=[1e-5, 1e-5, 0])
    alphas = [alpha(scatterer_of(data, "si").nucleus, mass_gev) for data in datasets]
    spectra = [
        signal_spectrum(data.detector, Signal(Wimp(mass_gev, REFERENCE_CM2), flat))
        for data in datasets
    ]
    speeds = [a * np.sqrt(data.energies_kev) for a, data in zip(alphas, datasets, strict=True)]
    edges = np.quantile(np.concatenate(speeds), _SPEED_QUANTILES)
    middles = (edges[1:] + edges[:-1]) / 2
    counts = np.array([np.histogram(v, edges)[0] for v in speeds])
    total = counts.sum(axis=0)
    share = counts[0] / total

    def predicted(v: FloatArray) -> FloatArray:
        """Under a flat η, events per unit of v² are w(v), up to a factor that all share."""
        pairs = zip(spectra, alphas, strict=True)
        weights = np.array([s((v / a) ** 2) * (v / a >= s.root_kev[0]) / a**2 for s, a in pairs])
        return weights[0] / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)

    fine = np.linspace(edges[0], edges[-1], 200)
    ax.plot(fine, predicted(fine), color="black", label="predicted, for any halo")
    colour = style_of(datasets[0].detector.target)["color"]
    errors = np.sqrt(share * (1 - share) / total)
    ax.errorbar(middles, share, errors, fmt="o", color=colour, label="observed")
    ax.set(
        xlabel="Speed at the trial mass (km/s)",
        ylabel=f"Share from {plain_text(datasets[0].detector.name)}",
        title=f"Trial mass {mass_gev:g} GeV",
        ylim=(0, 1),
    )
    numbers = {"v_km_s": middles, "seen": share, "predicted": predicted(middles)}
    return pd.DataFrame({"trial_mass_gev": mass_gev, **numbers})


def draw_weights(
    by_energy: Axes, by_speed: Axes, datasets: list[Dataset], mass_gev: float
) -> pd.DataFrame:
    """Draw the weights φ of some `datasets` at the trial `mass_gev`.

    The axes `by_energy` get φ itself, and `by_speed` what each speed adds to U in each experiment.
    """
    ((_, group, _),) = groups(datasets, Interaction())
    model = group.model(np.array([mass_gev]))
    phi = halo_free_weights(model, Projection.of(model), [model.mass_score])[0, 0]
    v = model.speeds[0] * group.setup.alpha_ref(mass_gev)
    shown = slice(1, -N_TAIL_SPEEDS - 1)
    total = np.zeros(len(v))
    numbers = []
    for part, own in zip(group.parts, group.slices, strict=True):
        name = part.detector.name
        if (edges := part.bins.edges_kev) is None:
            raise InputError(f"The bins of {name} have no energies to draw the weights against.")
        q = (edges[1:] + edges[:-1]) / 2
        part_of_u = model.signal[0, :, own] @ phi[own] / np.gradient(v)
        total += part_of_u
        by_energy.plot(q, phi[own], label=plain_text(name), **style_of(part.detector.target))
        by_speed.plot(v[shown], part_of_u[shown], **style_of(part.detector.target))
        numbers.append(pd.DataFrame({"experiment": name, "q_kev": q, "weight": phi[own]}))
        numbers.append(pd.DataFrame({"experiment": name, "v_km_s": v, "part_of_u": part_of_u}))
    by_speed.plot(v[shown], total[shown], color="black", label="their sum")
    by_energy.set(xlabel="Measured energy (keV)", ylabel="Weight φ")
    by_speed.set(xlabel="Speed (km/s)", ylabel="Part of U, per km/s")
    return pd.concat(numbers)
