from dmlib.physics.halos import *
from dmlib.physics.wimp import Wimp
from dmlib.experiment.detector import Detector
from dmlib.experiment.dataset import Dataset
from dmlib.experiment.simulation import simulate
from dmlib.estimators.mass import estimate_mass
from dmlib.estimators.sums import spectrum_sums
from dmlib.estimators.coupling import estimate_coupling
