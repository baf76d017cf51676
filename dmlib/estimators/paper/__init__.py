"""The estimators of C.-L. Shan, arXiv:1103.0481, as published. Read them in this order:

    sums                Eqs. 14 and 15: I_n, the rate at threshold, and their covariance
    moments             Eq. 13: the moments of the speed distribution
    coupling            Eqs. 17 and 18: |fp|² and σ at a given mass
    captured_fraction   The share of the true coupling that Eq. 17 sees
    conventional_curve  Sec. 2.2: σ(m) for an assumed halo, and where it meets the band
    spin                Eqs. 26 to 29: SD couplings, and an/ap
    first_bin           A.1: the fit that gives the rate at threshold
    mass_formulas       Eq. 31, A.2 and A.3: the mass from two targets
    matching            A.2: cut-offs that reach the same speed

The rest holds no formula of the paper: `scatterer` picks the nucleus, `chi2_search` finds the
minimum, `mass` runs a method on datasets, `matched_windows` is an option that the paper lacks, and
`cautions` and `thresholds` have the refusals and the warnings.
"""

from dmlib.on_demand import modules_on_demand

__getattr__ = modules_on_demand(__name__)
