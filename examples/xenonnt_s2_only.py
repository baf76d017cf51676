"""XENONnT's ionisation-only search (arXiv:2601.11296), from the collaboration's public release.

Get the release, and give this script its folder. Reading the cathode's shapes needs h5py.

    git clone https://github.com/XENONnT/s2_only_data_release
    python examples/xenonnt_s2_only.py s2_only_data_release

The script reads data/, response/ and limits/ as they are at commit dd00e04. It prints our limit
beside the published one, and draws both into xenonnt_limit.png.
"""

import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import dmlib
from dmlib import display

KG_DAY_PER_TONNE_YEAR = 365_250
TONNE_YEARS = {"sr0": 1.50, "sr1": 2.44, "sr2": 3.89}
# The release keeps its events in a pickle, which is not safe to load. These are those events, in
# the release's seven equal bins from 80 to 500 photoelectrons.
COUNTS = {
    "sr0": [220, 171, 85, 48, 28, 21, 10],
    "sr1": [239, 243, 160, 90, 69, 43, 20],
    "sr2": [239, 391, 222, 107, 83, 37, 28],
}
# The relative errors of the cathode events, the delayed electrons and the accidental electrons.
BACKGROUND_ERRORS = {
    "sr0": {"cathode": 0.146, "de": 0.408, "ae": 0.171},
    "sr1": {"cathode": 0.104, "de": 0.192, "ae": 0.078},
    "sr2": {"cathode": 0.074, "de": 0.135},
}
EFFICIENCY_ERROR = 0.112


def read_run(folder: Path, run: str) -> dmlib.Dataset:
    """One science run. The charge yield and the ⁸B flux are common to the runs."""

    def response(sigmas: int) -> pd.DataFrame:
        return pd.read_csv(folder / f"response/response_nr_tqy_{sigmas}_{run}.csv", index_col=0)

    def cathode_shape(sigmas: int) -> np.ndarray:
        name = f"science_roi_background_{run}_template_cathode_tsys_{sigmas}_1d.h5"
        with h5py.File(folder / "data" / "templates" / name) as file:
            return file["templates/template"][()]

    rates = pd.read_csv(folder / f"data/background_{run}.csv", index_col=0)
    events = {
        name: TONNE_YEARS[run] * rates.loc[name].to_numpy() for name in BACKGROUND_ERRORS[run]
    }
    cathode = [events["cathode"] * cathode_shape(sigmas) / cathode_shape(0) for sigmas in (-1, 1)]
    detector = dmlib.TabulatedDetector(
        "Xe",
        TONNE_YEARS[run] * KG_DAY_PER_TONNE_YEAR,
        response(0).index.to_numpy(),
        response(0).to_numpy(),
        background=events | {"neutrinos": dmlib.NeutrinoBackground("8B")},
        background_error=BACKGROUND_ERRORS[run],
        exposure_error=EFFICIENCY_ERROR,
        variations={
            "charge yield": {"response": (response(-1).to_numpy(), response(1).to_numpy())},
            f"cathode shape in {run}": {"cathode": cathode},
        },
        form_factor="helm",
        name=run.upper(),
    )
    return dmlib.Dataset.from_counts(detector, COUNTS[run])


def read_release(folder: Path) -> list[dmlib.Dataset]:
    """The three science runs."""
    return [read_run(folder, run) for run in TONNE_YEARS]


def read_published(folder: Path, model: str = "wimp_si") -> pd.DataFrame:
    """The collaboration's mass_gev, limit_cm2 and median expected limit."""
    stem = f"limits/XENONnT_SR012_s2_only_{model}"
    limit = pd.read_csv(folder / f"{stem}_after_pcl_limit.csv", index_col=0)
    return limit.assign(median=pd.read_csv(folder / f"{stem}_sensitivity.csv")["median"])


def main(folder: Path) -> None:
    """Compare our limit with the published one."""
    datasets = read_release(folder)
    table = read_published(folder)
    masses = table.mass_gev.to_numpy()
    detectors = [data.detector for data in datasets]
    table["dmlib_cm2"] = dmlib.sigma_upper_limit(datasets, masses, "standard", method="likelihood")
    # The band is a forecast from the stated backgrounds, and does not depend on the events.
    expected = dmlib.expected_upper_limit(detectors, masses, "standard", method="likelihood")
    print(table.assign(ratio=table.dmlib_cm2 / table.limit_cm2).to_string(index=False))

    figure, ax = display.new_figure(
        yscale="log",
        xlabel="WIMP mass (GeV)",
        ylabel=r"$\sigma_p^{\rm SI}$ (cm$^2$)",
        title="XENONnT, ionisation only: 90% upper limit from 7.83 tonne years",
    )
    display.draw_expected_limit(ax, expected)
    display.draw_limit(ax, masses, table.dmlib_cm2.to_numpy(), "dmlib", 0)
    ax.plot(masses, table.limit_cm2, "o", color="black", fillstyle="none", label="published")
    display.show_figure(figure, "xenonnt_limit", folder=".")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
