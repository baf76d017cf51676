"""The likeliest η that never rises, and how far the likelihood lets it move at each speed."""

import numpy as np
from scipy import linalg, optimize

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free.linear_model import LinearModel


class MonotoneFit:
    """η is a sum of steps with heights θ ≥ 0, so the counts are linear in θ and −ln L is convex.

    Each θ is scaled to the events that its step gives. A background's size is one more θ.
    """

    def __init__(self, model: LinearModel, counts: FloatArray) -> None:
        rows, errors = model.group.uncertain_backgrounds
        steps = np.cumsum(model.signal[0] / model.eta[0, :, None], axis=0)
        columns, self._n = np.vstack([steps, rows]), len(steps)
        self._totals = np.maximum(columns.sum(axis=1), 1e-12 * steps.sum())
        filled = (counts > 0) & (model.expected[0] < np.inf)
        self._counts, self._columns = counts[filled], columns[:, filled] / self._totals[:, None]
        self._fixed = (model.group.background - rows.sum(axis=0))[filled]
        self._stated = np.append(np.zeros(self._n), self._totals[self._n :])
        self._penalty = np.append(np.zeros(self._n), (errors * self._totals[self._n :]) ** -2.0)
        self._best = self._minimise(np.full(len(columns), counts.sum() / len(columns)), 0.0)
        self.eta = np.cumsum((self._best / self._totals)[self._n - 1 :: -1])[::-1]

    def _cost(self, theta: FloatArray, tilt: Values = 0.0) -> float:
        """−ln L − tilt · θ."""
        expected = np.maximum(theta @ self._columns + self._fixed, 1e-300)
        prior = self._penalty @ (theta - self._stated) ** 2 / 2
        return float(np.sum((1 - tilt) * theta) - self._counts @ np.log(expected) + prior)

    def _minimise(self, theta: FloatArray, tilt: Values) -> FloatArray:
        """Newton's method. Each step is a least-squares problem with θ ≥ 0."""
        cost = self._cost(theta, tilt)
        for _ in range(60):
            shares = self._columns / np.maximum(theta @ self._columns + self._fixed, 1e-100)
            gradient = 1 - tilt - shares @ self._counts + self._penalty * (theta - self._stated)
            hessian = (shares * self._counts) @ shares.T
            hessian += np.diag(self._penalty + 1e-7 * np.diag(hessian) + 1e-5 / (1 + theta.sum()))
            root = np.linalg.cholesky(hessian)
            wanted = root.T @ theta - linalg.solve_triangular(
                root, gradient, lower=True, check_finite=False
            )
            step = optimize.nnls(root.T, wanted, maxiter=100 * len(theta))[0] - theta
            # A bin with events must keep some expectation, or it would take long to recover.
            step *= 0.9 / np.max(-step @ shares, initial=0.9)
            for _ in range(30):
                if (new := self._cost(theta + step, tilt)) <= cost:
                    break
                step /= 2
            theta, cost, gain = theta + step, new, cost - new
            if gain < 1e-4:
                break
        return theta

    def bound(self, k: int, side: int, rise: float) -> float:
        """The least (side −1) or greatest (+1) η at speed k at which −ln L has risen by `rise`.

        By duality, a fit tilted by any μ η gives a safe bound. A few values of μ find the best.
        """
        places = np.arange(len(self._totals))
        height = ((places >= k) & (places < self._n)) / self._totals
        if side < 0 and self.eta[k] == 0:
            return 0.0
        # Past this tilt, the step at k would grow without end.
        steepest = 0.999 * self._totals[k] if side > 0 else np.inf
        theta, lowest, bounds, low, high = self._best, self._cost(self._best), [], 0.0, np.inf
        events = self.eta[k] * np.diff(self._totals, prepend=0)[k]  # at this speed
        mu = min((2 + np.sqrt(max(events, 0))) / (self.eta[k] or 1e-300), steepest / 4)
        for _ in range(8):
            tilted = self._minimise(theta, side * mu * height)
            risen = max(self._cost(tilted) - lowest, 0)
            bounds.append(max(side * (height @ tilted) + (rise - risen) / mu, side * self.eta[k]))
            if abs(risen / rise - 1) < 0.3 or (mu == steepest and risen < rise):
                break
            theta, low, high = (tilted, mu, high) if risen < rise else (theta, low, mu)
            mu = min(mu * np.clip((rise / (risen + 1e-9)) ** 0.4, 0.3, 3), steepest)
            mu = mu if low < mu < high else np.sqrt(low * high)
        return max(side * min(bounds), 0.0)
