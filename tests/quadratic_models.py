"""Random models that are quadratic in their coefficients, as in an effective field theory.

Each has its own likelihood and minimiser in plain numpy, which share no code with the package.
The minimiser is started from every point of a dense grid, or from thousands of random ones.
"""

import itertools

import numpy as np
from scipy.special import xlogy

BOUND = 10.0
_STEPS = 70


class QuadraticModel:
    """A signal that is a sum of squared amplitudes, over a background with two systematics.

    The parameters are the coefficients, the signal's normalisation systematic, and those two.
    """

    def __init__(self, seed, coefficients, epsilon=0.0):
        rng = np.random.default_rng([seed, coefficients])
        self.count, self.epsilon = coefficients, epsilon
        self.names = [f"c{i}" for i in range(coefficients)]
        bins = coefficients + int(rng.integers(1, 6))
        self.signal = 10 ** rng.uniform(1.3, 4) * np.exp(-rng.uniform(0, 3, bins))
        self.background = self.signal * 10 ** rng.uniform(-1, 0.5) * rng.uniform(0.5, 1.5, bins)
        # Bins that are alike make the minima compete.
        common, spread = rng.normal(size=(2, 1, coefficients)), 10 ** rng.uniform(-1, 0)
        amplitudes = common + spread * rng.normal(size=(2, bins, coefficients))
        amplitudes *= 10 ** rng.uniform(-0.8, -0.2, coefficients)
        self.linear = 2 * rng.uniform(0.1, 1) * amplitudes[0]
        self.square = np.einsum("abi,abj->bij", amplitudes, amplitudes)
        self.rate = rng.uniform(0.02, 0.15)
        self.shifts = self.background * rng.uniform(0.02, 0.1) * rng.normal(size=(2, bins))
        true = rng.normal(size=coefficients + 3)
        true[:coefficients] *= rng.choice([0.0, 1.0, 2.0])
        true[-1] *= rng.choice([1.0, 1.0, 4.0])
        self.observed = rng.poisson(np.maximum(self._yields(true[None])[0][0], 0.1)).astype(float)

    def workspace(self):
        def sample(name, data, *modifiers):
            return {"name": name, "data": data.tolist(), "modifiers": list(modifiers)}

        def term(name, formula, shape):
            factor = {"name": name, "type": "normfactor", "data": None, "formula": formula}
            return sample(name, self.signal * shape, factor, theory)

        def shift(name, size):
            ends = {"hi_data": self.background + size, "lo_data": self.background - size}
            return {
                "name": name,
                "type": "histosys",
                "data": {k: v.tolist() for k, v in ends.items()},
            }

        theory = {"name": "theory", "type": "normsys", "interpolation": "log_polynomial"}
        theory["data"] = {"hi": float(np.exp(self.rate)), "lo": float(np.exp(-self.rate))}
        samples = [
            sample("background", self.background, *map(shift, "ab", self.shifts)),
            sample("standard", self.signal, theory),
        ]
        for i, name in enumerate(self.names):
            factor = {"name": name, "type": "normfactor", "data": None}
            samples.append(sample(f"linear{i}", self.signal * self.linear[:, i], factor, theory))
        for i, j in itertools.combinations_with_replacement(range(self.count), 2):
            samples.append(
                term(f"square{i}{j}", f"c{i}*c{j}", self.square[:, i, j] * (1 + (i != j)))
            )
        settings = [{"name": n, "inits": [0], "bounds": [[-BOUND, BOUND]]} for n in self.names]
        settings += [
            {"name": n, "epsilon": self.epsilon, "bounds": [[-200, 200]]}
            for n in ("theory", "a", "b")
        ]
        return {
            "version": "1.1.0",
            "channels": [{"name": "SR", "samples": samples}],
            "observations": [{"name": "SR", "data": self.observed.tolist()}],
            "measurements": [{"name": "m", "config": {"poi": "c0", "parameters": settings}}],
        }

    def _yields(self, x):
        """With their slopes."""
        c, scale = x[:, : self.count], self.signal * np.exp(self.rate * x[:, self.count, None])
        half = np.einsum("bij,rj->rbi", self.square, c)
        signal = scale * (1 + np.einsum("rbi,ri->rb", self.linear + half, c))
        of_shifts = np.broadcast_to(self.shifts.T, (len(x), *self.shifts.T.shape))
        slopes = (
            scale[..., None] * (self.linear + 2 * half),
            self.rate * signal[..., None],
            of_shifts,
        )
        return signal + self.background + x[:, -2:] @ self.shifts, np.concatenate(slopes, axis=2)

    def deviance(self, x):
        mean, n, squares = self._yields(x)[0], self.observed, x[:, self.count :] ** 2
        if weight := 2 * self.epsilon**2:
            squares = (1 + 1 / weight) * np.log1p(weight * squares)
        counts = 2 * (mean - n + xlogy(n, n / np.maximum(mean, 1e-300)))
        return np.where(mean > 0, counts, np.inf).sum(axis=1) + squares.sum(axis=1)

    def point_of(self, fit):
        return np.array([[fit.mle_parameters[n][0] for n in [*self.names, "theory", "a", "b"]]])

    def descended(self, x, held=()):
        """Levenberg-Marquardt steps from each row. Returns the deviances and the points."""
        x, size, weight = x.copy(), x.shape[1], 2 * self.epsilon**2
        value, damping, live = self.deviance(x), np.full(len(x), 1e-2), np.arange(len(x))
        for _ in range(_STEPS):
            here = x[live]
            mean, slopes = self._yields(here)
            mean = np.maximum(mean, 1e-9)
            tangent = np.zeros_like(here)
            tangent[:, self.count :] = (1 + weight) / (1 + weight * here[:, self.count :] ** 2)
            gradient = np.einsum("rb,rbi->ri", 1 - self.observed / mean, slopes) + tangent * here
            matrix = (slopes / mean[..., None]).transpose(0, 2, 1) @ slopes
            fixed = (np.abs(here) >= BOUND) & (gradient * here < 0) & (np.arange(size) < self.count)
            fixed[:, list(held)] = True
            own = np.einsum("rii->ri", matrix)
            own += tangent + damping[live, None] * (1 + self.signal.sum()) * 1e-2 + 1e30 * fixed
            trial = here - np.linalg.solve(matrix, (gradient * ~fixed)[..., None])[..., 0] * ~fixed
            trial[:, : self.count] = np.clip(trial[:, : self.count], -BOUND, BOUND)
            lower = self.deviance(trial)
            better, done = lower < value[live], np.abs(lower - value[live]) < 1e-7
            x[live[better]], value[live[better]] = trial[better], lower[better]
            damping[live] *= np.where(better, 0.3, 5.0)
            if not (live := live[~done]).size:
                break
        return value, x

    def _with_pulls(self, coefficients):
        """With ε, each start also comes with each systematic far out, to either side."""
        pulls = np.vstack([np.zeros(3), *[5 * np.eye(3), -5 * np.eye(3)] * (self.epsilon > 0)])
        return np.hstack(
            [np.repeat(coefficients, len(pulls), 0), np.tile(pulls, (len(coefficients), 1))]
        )

    def profile(self, held, values, points):
        """The lowest deviance at each row of ``values``, from a grid in the other coefficients."""
        others = [i for i in range(self.count) if i not in held]
        axis = np.sinh(np.linspace(-2.9, 2.9, points)) + 0.01
        grid = np.array(list(itertools.product(axis, repeat=len(others)))).reshape(
            points ** len(others), -1
        )
        starts = np.zeros((len(grid), self.count))
        starts[:, others] = grid
        starts = self._with_pulls(starts)
        x = np.tile(starts, (len(values), 1))
        x[:, list(held)] = np.repeat(values, len(starts), axis=0)
        with np.errstate(all="ignore"):
            return self.descended(x, held)[0].reshape(len(values), -1).min(axis=1)

    def minima(self, starts, held=(), values=()):
        """Deviances and points from that many random starts, half of them with far pulls."""
        rng = np.random.default_rng(0)
        x = rng.uniform(-1, 1, (starts, self.count + 3))
        x[:, : self.count] *= rng.choice([1.0, 3.0, BOUND], (starts, 1))
        x[:, self.count :] *= 6 * (rng.random((starts, 3)) < 0.25)
        x[:, list(held)] = values
        with np.errstate(all="ignore"):
            return self.descended(x, held)
