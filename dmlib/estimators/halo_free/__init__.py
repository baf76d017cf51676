"""The method that holds for any halo. docs/calibrated-intervals.md derives it.

    score          The idea: weights that no halo can move
    tails          From the score to a significance: few events, and the ends of the mass range
    linear_model   λ = R η + b, on the bins and speeds of `grids`
    working_model  The rough guess at the counts, which sets the weights and the grids

Built on those: `mass`, `mass_interval`, `coupling_ratio`, `cross_section`, `region`, `halo_shape`
and `label_check`. Every tuned number is in `tuning`.
"""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
