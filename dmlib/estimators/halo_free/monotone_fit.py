"""The likeliest η that never rises, and how far the likelihood lets it move at each speed."""

import numpy as np
from scipy import linalg, optimize

from dmlib.arrays import FloatArray, Values
from dmlib.estimators.halo_free import tuning
from dmlib.estimators.halo_free.linear_model import LinearModel


class MonotoneFit:
    """η is a sum of steps with heights θ ≥ 0, so the counts are linear in θ and −ln L is convex.

    Each θ is scaled to the events that its step gives. Each uncertainty on a background is one
    more θ, which is counted from the lowest value that leaves the background positive.
    """

    def __init__(self, model: LinearModel, counts: FloatArray) -> None:
        group = model.group
        steps = np.cumsum(model.signal[0] / model.eta[0, :, None], axis=0)
        self._n_steps = len(steps)
        on_background = group.background_shifts.any(axis=1)
        shifts = group.background_shifts[on_background]
        relative = shifts / (group.background + tuning.TINY)
        room = 1 / np.maximum(relative.max(axis=1), 1 / tuning.LARGEST_PULL)

        columns = np.vstack([steps, shifts])
        self._events = np.maximum(np.abs(columns).sum(axis=1), tuning.LEAST_BIN_SHARE * steps.sum())
        self._added_events = columns.sum(axis=1) / self._events
        self._added_events[: self._n_steps] = 1
        filled = (counts > 0) & (model.expected[0] < np.inf)
        self._counts = counts[filled]
        self._columns = columns[:, filled] / self._events[:, None]
        self._fixed = (group.background - room @ shifts)[filled]
        no_steps = np.zeros(self._n_steps)
        self._stated = np.append(no_steps, room) * self._events
        self._penalty = np.append(no_steps, ~group.is_free[on_background]) / self._events**2

        start = self._stated.copy()
        start[: self._n_steps] = counts.sum() / self._n_steps
        self._best = self._minimise(start, 0.0)
        heights = (self._best / self._events)[: self._n_steps]
        self.eta = np.cumsum(heights[::-1])[::-1]

    def _expected(self, theta: FloatArray) -> FloatArray:
        return np.maximum(theta @ self._columns + self._fixed, tuning.TINY)

    def _cost(self, theta: FloatArray, tilt: Values = 0.0) -> float:
        """−ln L − tilt · θ."""
        constraint = self._penalty @ (theta - self._stated) ** 2 / 2
        linear = (self._added_events - tilt) @ theta
        return float(linear - self._counts @ np.log(self._expected(theta)) + constraint)

    def _minimise(self, theta: FloatArray, tilt: Values) -> FloatArray:
        """Newton's method. Each step is a least-squares problem with θ ≥ 0."""
        cost = self._cost(theta, tilt)
        for _ in range(tuning.MOST_NEWTON_STEPS):
            shares = self._columns / self._expected(theta)
            gradient = self._added_events - tilt - shares @ self._counts
            gradient += self._penalty * (theta - self._stated)
            hessian = (shares * self._counts) @ shares.T
            damping = tuning.RELATIVE_DAMPING * np.diag(hessian) + tuning.DAMPING / (
                1 + theta.sum()
            )
            root = np.linalg.cholesky(hessian + np.diag(self._penalty + damping))
            pulled = linalg.solve_triangular(root, gradient, lower=True, check_finite=False)
            step = (
                optimize.nnls(root.T, root.T @ theta - pulled, maxiter=100 * len(theta))[0] - theta
            )
            step *= tuning.LARGEST_DROP / np.max(-step @ shares, initial=tuning.LARGEST_DROP)
            for _ in range(tuning.MOST_HALVINGS):
                new_cost = self._cost(theta + step, tilt)
                if new_cost <= cost:
                    break
                step /= 2
            theta = theta + step
            if cost - new_cost < tuning.COST_TOLERANCE:
                break
            cost = new_cost
        return theta

    def bound(self, k: int, side: int, rise: float) -> float:
        """The least (side −1) or greatest (+1) η at speed k at which −ln L has risen by `rise`.

        By duality, a fit tilted by any μ η gives a safe bound. A few values of μ find the best.
        """
        if side < 0 and self.eta[k] == 0:
            return 0.0
        places = np.arange(len(self._events))
        eta_per_theta = ((places >= k) & (places < self._n_steps)) / self._events
        # Past this tilt, the step at k would grow without end.
        steepest = tuning.STEEPEST_TILT * self._events[k] if side > 0 else np.inf
        events_at_speed = self.eta[k] * np.diff(self._events, prepend=0)[k]
        # The first guess takes η as measured by the events at this speed, and a few more.
        precision = tuning.FIRST_TILT_EVENTS + np.sqrt(max(events_at_speed, 0))
        mu = min(precision / (self.eta[k] or tuning.TINY**3), tuning.FIRST_TILT_SHARE * steepest)

        lowest = self._cost(self._best)
        theta = self._best
        too_weak = 0.0
        too_strong = np.inf
        bounds = []
        for _ in range(tuning.MOST_TILTS):
            tilted = self._minimise(theta, side * mu * eta_per_theta)
            risen = max(self._cost(tilted) - lowest, 0)
            bounds.append(
                max(side * (eta_per_theta @ tilted) + (rise - risen) / mu, side * self.eta[k])
            )
            if abs(risen / rise - 1) < tuning.RISE_TOLERANCE or (mu == steepest and risen < rise):
                break
            if risen < rise:
                theta = tilted
                too_weak = mu
            else:
                too_strong = mu
            factor = (rise / (risen + tuning.TINY)) ** tuning.TILT_POWER
            mu = min(mu * np.clip(factor, *tuning.TILT_STEP_LIMITS), steepest)
            if not too_weak < mu < too_strong:
                mu = np.sqrt(too_weak * too_strong)
        return max(side * min(bounds), 0.0)
