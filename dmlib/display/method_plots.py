"""Pictures of how the halo-free method works."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dmlib.arrays import FloatArray
from dmlib.display.figures import plain_text
from dmlib.display.style import style_of
from dmlib.estimators.halo_free.linear_model import groups
from dmlib.estimators.halo_free.score import Projection, halo_free_weights
from dmlib.estimators.halo_free.working_model import N_TAIL_SPEEDS
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.spectrum import signal_spectrum
from dmlib.physics.halos import TabulatedHalo
from dmlib.physics.nuclei import vmin_km_s
from dmlib.physics.wimp import Interaction, Wimp


def draw_label_shares(ax: Axes, datasets: list[Dataset], mass_gev: float) -> pd.DataFrame:
    """The first experiment's share of the pooled events at each speed, seen and predicted."""
    wimp, flat = Wimp(mass_gev, 1e-44), TabulatedHalo([0, 1e5, 1.00001e5], eta=[1e-5, 1e-5, 0])
    spectra = [signal_spectrum(data.detector, wimp, flat) for data in datasets]
    slopes = [vmin_km_s(1, data.detector.nucleus, mass_gev) for data in datasets]
    speeds = [vmin_km_s(d.energies_kev, d.detector.nucleus, mass_gev) for d in datasets]
    edges = np.quantile(np.concatenate(speeds), np.linspace(0, 0.99, 11))
    counts = np.array([np.histogram(v, edges)[0] for v in speeds])
    middle, total = (edges[1:] + edges[:-1]) / 2, counts.sum(axis=0)
    share = counts[0] / total

    def predicted(v: FloatArray) -> FloatArray:
        """Under a flat η, events per unit of v² are w(v), up to a factor that all share."""
        weights = np.array(
            [
                s.at_root(v / a) * (v / a >= s.root_kev[0]) / a**2
                for s, a in zip(spectra, slopes, strict=True)
            ]
        )
        return weights[0] / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)

    fine = np.linspace(edges[0], edges[-1], 200)
    ax.plot(fine, predicted(fine), color="black", label="predicted, for any halo")
    colour = style_of(datasets[0].detector.target)["color"]
    ax.errorbar(
        middle, share, np.sqrt(share * (1 - share) / total), fmt="o", color=colour, label="seen"
    )
    ax.set(
        xlabel="Speed at the trial mass (km/s)",
        ylabel=f"Share from {plain_text(datasets[0].detector.name)}",
        title=f"Trial mass {mass_gev:g} GeV",
        ylim=(0, 1),
    )
    return pd.DataFrame(
        {
            "trial_mass_gev": mass_gev,
            "v_km_s": middle,
            "seen": share,
            "predicted": predicted(middle),
        }
    )


def draw_weights(
    by_energy: Axes, by_speed: Axes, datasets: list[Dataset], mass_gev: float
) -> pd.DataFrame:
    """The weights φ at a trial mass; and what each speed adds to U through each experiment."""
    ((_, group, _),) = groups(datasets, Interaction())
    model, numbers = group.model(np.array([mass_gev])), []
    phi = halo_free_weights(model, Projection.of(model), [model.mass_score])[0, 0]
    v = model.speeds[0] * group.setup.alpha_ref(mass_gev)
    parts = [model.signal[0, :, own] @ phi[own] / np.gradient(v) for own in group.slices]
    shown = slice(1, -N_TAIL_SPEEDS - 1)
    for data, bins, own, part in zip(datasets, group.bins, group.slices, parts, strict=True):
        name, style = data.detector.name, style_of(data.detector.target)
        q = (bins.edges_kev[1:] + bins.edges_kev[:-1]) / 2
        by_energy.plot(q, phi[own], label=plain_text(name), **style)
        by_speed.plot(v[shown], part[shown], **style)
        numbers.append(pd.DataFrame({"experiment": name, "q_kev": q, "weight": phi[own]}))
        numbers.append(pd.DataFrame({"experiment": name, "v_km_s": v, "part_of_u": part}))
    by_speed.plot(v[shown], np.sum(parts, axis=0)[shown], color="black", label="their sum")
    by_energy.set(xlabel="Measured energy (keV)", ylabel="Weight φ")
    by_speed.set(xlabel="Speed (km/s)", ylabel="Part of U, per km/s")
    return pd.concat(numbers)
