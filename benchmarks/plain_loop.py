"""The paper's matched χ² for one pair of experiments, written out plainly with SciPy.

It follows the appendix line by line and shares no estimator with dmlib. The benchmark times it in a
loop, and the tests hold dmlib to it.
"""

import numpy as np
from scipy import optimize, special

C_KM_S, HBAR_C = 299_792.458, 0.1973269804
FIRST_BIN_KEV = 10.0


def form_factor2(q_kev, nucleus):
    q = np.sqrt(2e-6 * nucleus.mass_gev * np.maximum(q_kev, 1e-12)) / HBAR_C
    x = q * np.sqrt((1.2 * nucleus.a ** (1 / 3)) ** 2 - 5)
    return (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-(q**2))


def alpha(nucleus, mass):
    return C_KM_S * np.sqrt(1e-6 * nucleus.mass_gev / 2) * (1 / mass + 1 / nucleus.mass_gev)


def sums(q, nucleus, q_min):
    """(I_0, I_1, I_2, r) and their covariance (A.1)."""
    b, f2 = FIRST_BIN_KEV, form_factor2(q, nucleus)
    first = q <= q_min + b
    centre, n1 = q_min + b / 2, first.sum()
    mean = q[first].mean() - centre
    k = optimize.brentq(
        lambda k: b / 2 / np.tanh(k * b / 2) - 1 / k - mean,
        *np.sort(np.sign(mean) * np.array([1e-6, 100])),
    )
    u = k * b / 2
    k_variance = k**4 / (1 - (u / np.sinh(u)) ** 2) ** 2 * q[first].var() / (n1 - 1)
    r = n1 / b * np.exp(k * (q_min - centre - np.log(np.sinh(u) / u) / k))
    slope = 1 / k - b / 2 * (1 + 1 / np.tanh(u))

    terms = np.array([q ** ((n - 1) / 2) / f2 for n in range(5)])
    in_bin = terms[:, first].sum(axis=1)
    covariance = np.empty((4, 4))
    covariance[:3, :3] = terms[:3] @ terms[:3].T
    lever = in_bin[2:] / in_bin[:3] - centre + 1 / k - b / 2 / np.tanh(u)
    covariance[3, :3] = covariance[:3, 3] = r * in_bin[:3] * (1 / n1 + slope * lever * k_variance)
    covariance[3, 3] = r**2 * (1 / n1 + slope**2 * k_variance)
    return np.append(terms[:3].sum(axis=1), r), covariance


def fit_functions(detector, q):
    """A function from the trial mass to the f_i and their covariance (A.2)."""
    nucleus, q_min = detector.nucleus, detector.q_min_kev
    (i_0, i_1, i_2, r), covariance = sums(q, nucleus, q_min)
    edge = 2 / form_factor2(q_min, nucleus)
    norm = 1 / (edge * np.sqrt(q_min) * r + i_0)

    def at(mass):
        a = alpha(nucleus, mass) / 300
        f, jacobian = np.empty(4), np.zeros((4, 4))
        for row, (n, i_n) in enumerate([(-1, 0), (1, i_1), (2, i_2)]):
            f[row] = a**n * norm * (edge * q_min ** ((n + 1) / 2) * r + (n + 1) * i_n)
            jacobian[row, max(n, 0)] = a**n * (n + 1) * norm
            jacobian[row, 3] = a**n * norm * edge * q_min ** ((n + 1) / 2)
        f[3] = detector.exposure_kg_day * nucleus.a**2 * norm * np.sqrt(nucleus.mass_gev)
        f[3] /= 1e5 * (mass + nucleus.mass_gev)
        jacobian[:, 0] -= norm * f
        jacobian[:, 3] -= norm * f * edge * np.sqrt(q_min)
        return f, jacobian @ covariance @ jacobian.T

    return at


def fit(detectors, energies, rows):
    x, y = (fit_functions(d, q) for d, q in zip(detectors, energies, strict=True))

    def chi2(log_mass):
        (f_x, c_x), (f_y, c_y) = x(np.exp(log_mass)), y(np.exp(log_mass))
        difference, covariance = (f_x - f_y)[rows], (c_x + c_y)[rows][:, rows]
        return difference @ np.linalg.solve(covariance, difference)

    best = optimize.minimize_scalar(chi2, bounds=(0, np.log(3000)), method="bounded")
    return chi2, best


def matched_mass(detectors, energies, rows=slice(None), match=True):
    """The mass and its 1σ bounds. `rows` picks among the moments −1, 1 and 2, and σ."""
    kept, seen = energies, set()
    while match and (state := tuple(map(len, kept))) not in seen:
        seen.add(state)
        mass = np.exp(fit(detectors, kept, rows)[1].x)
        speed = min(alpha(d.nucleus, mass) * np.sqrt(d.q_max_kev) for d in detectors)
        cuts = [(speed / alpha(d.nucleus, mass)) ** 2 for d in detectors]
        kept = [q[q <= cut] for q, cut in zip(energies, cuts, strict=True)]
    chi2, best = fit(detectors, kept, rows)

    def bound(edge):
        if chi2(edge) < best.fun + 1:
            return edge
        return optimize.brentq(lambda at: chi2(at) - best.fun - 1, best.x, edge)

    return np.exp([best.x, bound(0), bound(np.log(3000))])
