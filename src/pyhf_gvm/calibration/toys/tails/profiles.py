"""q̃ of every toy of a pool at any signal strength, from local fits at a few tested strengths.

Each toy is fitted freely, and then at the tested strengths above its best fit, each time starting
from the fit before. A fit also gives the slope of the profile, so a cubic fills the gaps. Where the
fit to the data jumps to a competing minimum, the toys are started from that one too. Toys that
serve only a few signal strengths are fitted only at the tested strengths around those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.running.supply import require_a_fit
from pyhf_gvm.calibration.toys.statistics import Draw, ToyStatistic
from pyhf_gvm.calibration.toys.tails.pool import Pool, PoolChunk
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.fitting.toy_fits import LOCAL_TOLERANCE, local_fits, once_for_equal_toys
from pyhf_gvm.numerics.arrays import Array, take


@dataclass(frozen=True)
class _LocalProfiles(ToyStatistic):
    """A row has μ, the deviance and its slope: of the free fit, and then at each strength."""

    poi: int
    strengths: tuple[float, ...]
    competing_minima: tuple[Array, ...]

    def label(self) -> str:
        return f"quick profiles of {self.poi} at {', '.join(f'{v:.13g}' for v in self.strengths)}"

    def fitted_inputs(self) -> list[float]:
        return [float(x.mean() + x[0, self.poi]) for x in self.competing_minima]

    def __call__(self, draw: Draw) -> Array:
        compute = partial(self._fitted, draw.problem, draw.generating.x)
        return once_for_equal_toys(compute, draw.problem, draw.task(from_normals=True))

    def _fitted(self, problem: Problem, start: Array, task: Task) -> Array:
        likelihood, poi, starts = problem.local_descent.likelihood, self.poi, [start]
        gradient = (likelihood.guide or likelihood).deviance_and_gradient
        tolerance = tuning.SIMPLIFIED_TOLERANCE if likelihood.guide else LOCAL_TOLERANCE
        # Where systematics can hide or reshape the signal, it has a minimum of its own.
        if start[0, poi] and (self.competing_minima or problem.likelihood.has_multipliers):
            starts.append(np.where(np.arange(start.size) == poi, 0.0, start))
        fit = partial(local_fits, problem, tolerance=tolerance)
        x, deviance, _ = fit(task, *starts)
        nodes = np.zeros((len(x), 1 + len(self.strengths), 3))
        slope = gradient(x, task.data)[1][:, poi]
        nodes[:] = np.column_stack([x[:, poi], deviance, slope])[:, None]
        for place, strength in enumerate(self.strengths, 1):
            if (rows := np.flatnonzero(np.isfinite(deviance) & (nodes[:, 0, 0] < strength))).size:
                held = Hypothesis((poi,), (strength,)).imposed_on(take(task, rows))
                fits = fit(held, x[rows], *self.competing_minima)
                possible = np.isfinite(fits.deviance)
                slope = np.where(possible, gradient(fits.x, held.data)[1][:, poi], 0.0)
                value = np.where(possible, fits.deviance, deviance[rows] + tuning.IMPOSSIBLE)
                nodes[rows, place] = np.column_stack([np.full(len(rows), strength), value, slope])
                x[rows] = fits.x
        nodes[:, :, 2] = np.nan_to_num(nodes[:, :, 2])
        nodes[~np.isfinite(deviance)] = np.nan
        return nodes.reshape(len(x), -1)


def _interpolated(free: Array, low: Array, high: Array, value: float) -> Array:
    """q̃ from Hermite's cubic through the fits on either side, which is limited so as to rise."""
    width = np.maximum(high[:, 0] - low[:, 0], 1e-300)
    rise, u = high[:, 1] - low[:, 1], np.clip((value - low[:, 0]) / width, 0.0, 1.0)
    first, last = (np.clip(end[:, 2] * width, 0.0, 3.0 * np.abs(rise)) for end in (low, high))
    square, cube = 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise
    deviance = low[:, 1] + u * (first + u * (square + u * cube))
    lowest = np.minimum(free[:, 1], np.minimum(low[:, 1], high[:, 1]))
    statistics = np.maximum(deviance - lowest, 0.0)
    return np.where(free[:, 0] >= value, 0.0, statistics + 0.0 * free[:, 0])


class ToyProfiles:
    """``profile`` is that of the data. ``fits`` counts the local fits, each by its slowness."""

    def __init__(self, pool: Pool, profile: Profile) -> None:
        self._pool, self._profile, self._poi = pool, profile, int(profile.tested[0])
        self._competing: dict[float, Array | None] = {}
        self.strengths, self.fits = list[float](), 0.0
        self._first_top = np.inf  # the highest of the first tested strengths
        self._fitted = 0, 0  # how many chunks and strengths

    def _competing_minima(self) -> tuple[Array, ...]:
        """The first fits to the data that a descent from the strength below does not reach."""
        problem, before = self._profile.problem, self._profile.best
        for strength in (s for s in self.strengths if s > self._profile.best.x[0, self._poi]):
            point = self._profile.at(strength)
            if strength not in self._competing:
                task = self._profile.hypothesis(strength).imposed_on(problem.task)
                gain = local_fits(problem, task, before.x).deviance[0] - point.deviance
                self._competing[strength] = point.x if gain > tuning.ANOTHER_MINIMUM else None
            before = point
        return tuple(x for x in self._competing.values() if x is not None)[: tuning.MOST_COMPETING]

    def slowness(self, value: float) -> float:
        """How much longer a fit takes there. Far above the guesses, pulls must hide the signal."""
        competing = min(sum(x is not None for x in self._competing.values()), tuning.MOST_COMPETING)
        return (1 + competing) * float(np.sqrt(max(value / self._first_top, 1.0)))

    def _around(self, value: float) -> list[float]:
        """The tested strengths on either side; below the first one the free fit serves."""
        above = int(np.searchsorted(self.strengths, value))
        return self.strengths[max(above - 1, 0) : above + 1]

    def _missing(self, chunk: PoolChunk) -> tuple[float, ...]:
        factors = [1.0 / tuning.SERVED_NEARBY, 1.0, tuning.SERVED_NEARBY]
        near = np.minimum(np.outer(chunk.serves, factors), self.strengths[-1])
        wanted = sorted({s for value in near.flat for s in self._around(value)}) or self.strengths
        return tuple(strength for strength in wanted if strength not in chunk.computed)

    def _bring_up_to_date(self) -> None:
        pool = self._pool
        self.strengths.sort()
        if self._fitted == (now := (len(pool.chunks), len(self.strengths))):
            return
        self._first_top = min(self._first_top, self.strengths[-1])
        self._fitted, competing = now, self._competing_minima()
        missing = {chunk: wanted for chunk in pool.chunks if (wanted := self._missing(chunk))}
        work = [(c, _LocalProfiles(self._poi, wanted, competing)) for c, wanted in missing.items()]
        for (chunk, wanted), rows in zip(missing.items(), pool.fit(work), strict=True):
            free, *held = rows.reshape(chunk.size, -1, 3).transpose(1, 0, 2)
            before = chunk.computed.get("free")
            failed = np.isnan(free[:, 0]) & (True if before is None else ~np.isnan(before[:, 0]))
            free = free if before is None else np.where(failed[:, None], np.nan, before)
            chunk.computed |= [("free", free), *zip(wanted, held, strict=True)]
            pool.supply.failures += int(failed.sum())
            self.fits += chunk.size * (1.0 + sum(map(self.slowness, wanted)))
        require_a_fit(np.concatenate([chunk.computed["free"][:, 0] for chunk in pool.chunks]))

    def chunks_at(self, value: float) -> list[PoolChunk]:
        """The chunks that are fitted on both sides of that signal strength."""
        self._bring_up_to_date()
        return [c for c in self._pool.chunks if all(s in c.computed for s in self._around(value))]

    def statistics(self, value: float) -> Array:
        """q̃ up to the highest tested strength. It is NaN for a toy that has no fit there."""
        chunks, statistics = self.chunks_at(value), np.full(len(self._pool), np.nan)
        keys = ["free", *["free", *self._around(value)][-2:]]
        free, low, high = (np.concatenate([c.computed[key] for c in chunks]) for key in keys)
        statistics[self._pool.marks(chunks)] = _interpolated(free, low, high, value)
        return statistics

    def of_the_data(self, value: float) -> float:
        """q̃ of the data, interpolated in the same way, so that toys that equal them tie."""
        profile, problem, nodes = self._profile, self._profile.problem, []
        for strength in [-np.inf, *[-np.inf, *self._around(value)][-2:]]:
            is_free = strength <= profile.best.x[0, self._poi]
            point = profile.best if is_free else profile.at(strength)
            slope = problem.likelihood.gradient(point.x, problem.data)[0, self._poi]
            nodes.append(np.array([[point.x[0, self._poi], point.deviance, slope]]))
        return float(_interpolated(nodes[0], nodes[1], nodes[2], value)[0])
