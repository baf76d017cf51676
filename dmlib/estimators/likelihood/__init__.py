"""The profile likelihood of a signal. docs/upper-limits.md gives its formulas.

likelihood         The public `Likelihood`
binned_likelihood  −2 ln L on the bins of `binned_data`, minimised by `newton` or `last_resort`
fit, mass_fit      The fit of a signal's strength; and of a WIMP's mass, from `mass_profile`
limits, discovery  The tests, whose `calibration` comes from `toys`

The shortcuts are `merging` for bins, `limit_scan` for masses, and `toy_groups` for a batch.
"""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
