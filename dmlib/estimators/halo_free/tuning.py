"""Every tuned number of the conditional method, with its reason.

None of them is physics. Those of the working model and the grids change only the width of an
interval and the time that it takes. docs/calibrated-intervals.md explains the terms.
"""

import numpy as np
from scipy.special import ndtri

#: Added to a denominator that may be zero. It is far below any count, and its square is finite.
TINY = 1e-100
#: The same, for numbers in single precision.
TINY_SINGLE = 1e-20

# The working model

#: The working η is (1 + u² / (n scale²))⁻ⁿ with this n. That is nearly a Gaussian, but its heavier
#: tail leaves no event impossible.
WORKING_TAIL_POWER = 16
#: The ratio of neighbouring trial scales. A finer choice would split a batch into more groups.
SCALE_STEP = 1.25
#: The trial scales start at this share of the lowest √threshold, since a spectrum can be very
#: steep there; and at no less than this share of the lowest √cut-off.
LEAST_SCALE_OVER_THRESHOLD = 1 / 8
LEAST_SCALE_OVER_CUTOFF = 3e-4
#: They end at this multiple of the highest √cut-off, where η is flat across every window.
LARGEST_SCALE_OVER_CUTOFF = 2
#: The trial shares of the events that are signal, from 98% down to 0.2%.
SIGNAL_SHARES = 1 / (1 + 2.0 ** np.arange(-6, 10))
#: The working model is fitted in this many bins for each detector.
N_FITTING_BINS = 40
#: The first of those bins resolves at least this share of the window.
FITTING_WIDTH = 0.1
#: No bin is given less than this share of the events, so that one stray event rules no scale out.
LEAST_BIN_SHARE = 1e-12
#: The fit takes a background as at least this many events, so that its logarithm is finite.
FEWEST_FITTED_EVENTS = 1e-9
#: Of scales that fit equally well, each step broader wins by this much in ln L.
BROADER_SCALE_BONUS = 1e-7
#: The working model has at least this many signal events, and this many of background.
LEAST_SIGNAL_EVENTS = 2
LEAST_BACKGROUND_EVENTS = 0.5
#: Where the weights do not depend on the signal's size, all signals up to this count as one size.
UNSIZED_SIGNAL_EVENTS = 1024
#: Sizes are rounded to powers of these, so that the experiments of a batch share their weights.
SIGNAL_ROUNDING = 2.0
BACKGROUND_ROUNDING = 4.0

# The grids

#: For up to this many signal events in each detector, the grids have the sizes below.
EVENTS_FOR_USUAL_GRIDS = 512
N_BINS = 96
N_SPEEDS = 40
TAU_STEP = 1 / 40
#: With more events the trial masses grow up to 8 times finer, and the bins and speeds 4 times.
FINEST_MASSES = 8.0
FINEST_BINS = 4
#: A rate is integrated over each bin on this many cells.
CELLS_PER_BIN = 4
#: The fine grids end, and their tails start, where u² is this many times scale² above the
#: thresholds. The working η has fallen by a factor of 8,000 there.
TAIL_START = 12
#: The fine bins go on past that for this many standard deviations of the resolution.
TAIL_START_IN_RESOLUTIONS = 3
#: A tail of bins is used only if it would span at least this factor in √Q. That of the speeds is
#: stretched to at least this factor.
SHORTEST_BIN_TAIL = 1.1
SHORTEST_SPEED_TAIL = 1.05
N_TAIL_BINS = 6
N_TAIL_SPEEDS = 4
#: The scan from m = 0 to ∞ has between this many and this many even steps.
FEWEST_TRIAL_MASSES = 12
MOST_TRIAL_MASSES = 400
#: Further trial masses lie these fractions of a step from each end, where τ changes slowly with m.
END_STEPS = np.array([1e-4, 0.25, 0.5])
#: Masses in GeV that stand for 0 and ∞.
EXTREME_MASSES_GEV = np.array([1e-3, 1e6])
#: The structure functions are compared for a WIMP of this mass.
TYPICAL_MASS_GEV = 50
#: The curve of z in a result has this step in ln m, and at least this many steps.
CURVE_STEP = 1 / 6
FEWEST_CURVE_STEPS = 8

# The score

#: The penalty on a bend of η / η₀ from one speed to the next, for each signal event. It is far too
#: weak to hold back a stream. Without it, ripples finer than the resolution could mimic any mass.
STIFFNESS_PER_EVENT = 3e-5
#: The normal equations' diagonal grows by this share, so that unseen speeds leave them solvable.
RIDGE = 1e-10
#: To size the systematic errors, η is measured from the events at this many speeds.
N_SMOOTH_SPEEDS = 8
#: Where the variance is less than this share of the unprojected score's, φ is rounding error.
ROUNDING_SHARE = 1e-6

# From the score to a significance

#: Experiments disagree if no mass brings them within this many standard deviations: p < 0.001.
DISAGREEMENT_P_VALUE = 0.001
DISAGREEMENT_Z = float(-ndtri(DISAGREEMENT_P_VALUE / 2))
#: With this many effective events, the projected cumulants and the plain variance count equally.
#: In random set-ups, 20 under-covers with few events, and from 40 to 80 there is little to choose.
MANY_EVENTS = 80
#: |z| exceeds the plain one by at most this over √(effective events), which is about how far the
#: scatter of the plain variance can move it. Half of this over-covers with 7 events against 200.
LARGEST_GAIN = 1.0
#: Above the heaviest mass that has this share of the largest information, that mass's test serves
#: as a one-sided one. With a larger share, it does better for some windows and worse for others.
INFORMATION_SHARE = 0.1
#: A zero of z is not taken as the best mass if the χ² of the experiments' shares, in the ranges of
#: speed, is this much worse there than at another zero. That is p = 0.01 for three ranges.
WORSE_FIT = 11.3
#: Two equally likely outcomes have an excess kurtosis of −2, and no distribution has less.
LARGEST_FLATNESS = 2
#: Beyond this |z|, the ordering of outcomes changes no confidence set.
LARGEST_REORDERED_Z = 8
#: With fewer informative labels than this, the best value is rough. In random set-ups, the 90% sets
#: that fall short by more than Monte Carlo error, which is by up to 4 points, all have fewer.
FEW_LABELS = 5.0
#: The check of the labels divides the events into this many ranges of speed.
N_SPEED_RANGES = 3
#: Until its p-value passes this, the check is tried at masses this far apart in ln m, and at no
#: more than this many in each piece of the set.
LABELS_PASSED = 0.05
LABEL_MASS_STEP = 0.3
MOST_LABEL_MASSES = 12

# A free ratio of couplings

N_ANGLES = 110
#: For σSD/σSI, the angles stop this far short of 0 and 90°, where the ratio's score vanishes. The
#: lesser part of the rate is then 1e-8 of the greater.
MIXED_ANGLE_MARGIN = 1e-4
#: In choosing the unit of that angle, a detector counts as having at least this share of the SI
#: recoils. One that is nearly idle would otherwise squeeze all the others into the last step.
LEAST_SHARE_OF_RECOILS = 0.01
#: A detector with no events is idle if, at any ratio, its share of them would be under this many.
IDLE_EVENTS = 0.1
#: The scan has two dimensions, so its grids are coarser by this factor, and hardly grow.
RATIO_GRID_DETAIL = 0.7
RATIO_GRID_FINEST = 1.1
#: The trial angles are chosen from this many, by the rates at these shares of the range of τ.
N_CANDIDATE_ANGLES = 20_001
ANGLE_PROBE_TAUS = np.array([0.15, 0.5, 0.85])
#: Each step of the scan is divided √(events / this) times to resolve a set, within these limits.
EVENTS_PER_REFINEMENT = 64
REFINEMENT_LIMITS = (2, 60)
#: Where an experiment's count is off, the statistic rises this many times faster than z².
MISFIT_STEEPNESS = 9
#: Minima of the statistic within this of the least count as equally good. Of those, the ratio
#: nearest to 1 is reported as the value, through a penalty of at most this.
EQUALLY_GOOD = 0.2
NEAR_UNITY_PREFERENCE = 0.01
#: The best value is kept inside the chosen piece by adding this to the statistic elsewhere.
OUTSIDE_PENALTY = 1e3
#: The mass's curve has this many points.
N_RATIO_CURVE_MASSES = 97

# The cross section and the halo

#: The slowest events share one weight. They are this share of all N events, or this many times √N
#: if that is fewer, so that the bias fades as N grows.
SLOW_SHARE = 1 / 5
SLOW_EVENTS_PER_ROOT = 2
#: Rounds of Richardson and Lucy's iteration, and the most by which one round may raise a weight.
UNFOLDING_ROUNDS = 10
LARGEST_UNFOLDING_STEP = 1e3
#: From this round on, the iteration has settled enough for an excess of area to be trimmed.
FIRST_TRIMMED_ROUND = 6
#: A bin counts towards measuring a background with its share of the bin's events to this power.
SIDEBAND_POWER = 4
#: In that measurement, a background of free size is given this relative error.
FREE_SIZE_ERROR = 1e4
#: The upper bound's weights are checked at this many single speeds. Between them, any shortfall
#: of area is of second order in their step.
N_BOUNDED_SPEEDS = 60
#: A detector with less than this share of the events at every speed gets no weight. It would add
#: next to nothing, and the bound allows for one more event of the largest weight anywhere.
LEAST_BOUND_SHARE = 0.01
#: From one of its trial masses to the next, the speed of an event changes by this share. With more
#: than so many masses, the set is so wide that a coarser step is no matter.
BOUND_SPEED_STEP = 0.02
MOST_BOUND_MASSES = 50
#: Those weights suit a limit at this many standard deviations.
TYPICAL_LEVEL = 1.6
#: In their least squares, a shortfall of area counts this many times more than the cost does. The
#: solver may take this many steps, which is far more than its unknowns.
BOUND_WEIGHT = 30.0
MOST_BOUND_STEPS = 10_000
#: The region is traced at this many masses across each piece; for a lower limit, at fewer.
N_REGION_MASSES = 41
N_LIMIT_MASSES = 15
#: The halo's grids are at most this much finer than usual, since each speed costs two fits.
HALO_GRID_FINEST = 1.25
#: The halo is shown for this many steps past the last one at which it is above zero.
EMPTY_STEPS_SHOWN = 6
#: For an uncertain mass, the halo is fitted at masses this far apart in ln m, and at no more than
#: this many in each piece of the set.
HALO_MASS_STEP = 0.7
MOST_HALO_MASSES = 5
#: At a speed that only a variation of the response reaches, the error of ln η is taken as this.
LARGEST_HEIGHT_ERROR = 10

# The fit of a halo that never rises

#: A background's uncertainty may pull it down by at most this many standard deviations.
LARGEST_PULL = 10
#: Newton's method stops when −ln L gains less than this, or after so many steps.
COST_TOLERANCE = 1e-4
MOST_NEWTON_STEPS = 60
MOST_HALVINGS = 30
#: Neighbouring steps of η give nearly the same events, so the Hessian needs this damping.
RELATIVE_DAMPING = 1e-7
DAMPING = 1e-5
#: In one step, a bin with events may lose this share of its expectation. From nearer to zero it
#: would take long to recover.
LARGEST_DROP = 0.9
#: The search for a bound tries this many tilts, and stops when the rise is right to this share.
#: The bound's own error is of second order in that.
MOST_TILTS = 8
RISE_TOLERANCE = 0.3
#: The first tilt adds this to the √(events) that measure η, so that it is never zero; and is at
#: most this share of the steepest one.
FIRST_TILT_EVENTS = 2
FIRST_TILT_SHARE = 1 / 4
#: The rise goes about as the tilt squared. Each new tilt is a slightly cautious guess from that.
TILT_POWER = 0.4
TILT_STEP_LIMITS = (0.3, 3)
#: The tilt stays this far short of the one at which a step would grow without end.
STEEPEST_TILT = 0.999

# Work at a time, to stay in cache and to bound the memory

EXPERIMENTS_PER_FIT = 1000
EXPERIMENTS_PER_SCAN = 2000
EXPERIMENTS_PER_RATIO_SCAN = 600
SCORES_AT_A_TIME = 16
TABLE_ENTRIES = 600_000
