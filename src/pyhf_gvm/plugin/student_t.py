"""The constraint part of a pyhf model, with Student-t densities in place of Gaussians."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf
from scipy import stats

from pyhf_gvm.errors import InputError
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.plugin.sources import Sources


def array_module() -> Any:
    """pyhf's backends have no log1p, without which small ε would lose all precision."""
    name = pyhf.tensorlib.name
    if name == "jax":
        import jax.numpy

        return jax.numpy
    if name != "numpy":
        raise InputError(
            f"Models with epsilon or new terms do not run on {name}. Use the numpy or jax backend."
        )
    return np


class GammaVarianceConstraint:
    """Stands in for pyhf's constraint model, whose other attributes it passes on."""

    def __init__(self, stock: Any, sources: Sources) -> None:
        self._stock, self._sources = stock, sources

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stock, name)

    def make_pdf(self, pars: Any) -> StudentConstraints:
        return StudentConstraints(self._stock.make_pdf(pars), self._sources, pars)

    def logpdf(self, auxdata: Any, pars: Any) -> Any:
        return self.make_pdf(pars).log_prob(auxdata)


class StudentConstraints:
    """The distribution of ``auxdata`` at given parameters, with v = 1 (Cowan 2019, Sec. 3.3)."""

    def __init__(self, stock: Any, sources: Sources, pars: Any) -> None:
        self._stock, self._sources = stock, sources
        self._values = pyhf.tensorlib.astensor(pars)[..., sources.constraints.index]

    def __getitem__(self, index: int) -> Any:
        return self._stock[index]

    def expected_data(self) -> Any:
        return self._stock.expected_data()

    def log_prob(self, value: Any) -> Any:
        """pyhf's own density, with each source's quadratic term exchanged for the logarithm."""
        xp, constraints, epsilon = array_module(), self._sources.constraints, self._sources.epsilon
        value = pyhf.tensorlib.astensor(value)
        aux = value[..., self._sources.position]
        pulls = (aux - self._values) / constraints.width
        squares = pulls**2
        if constraints.poisson.size:
            count = aux[..., constraints.poisson]
            mean = self._values[..., constraints.poisson] * constraints.rate
            deviance = 2.0 * (mean - count + count * xp.log(xp.where(count > 0, count, 1.0) / mean))
            order = np.arange(len(constraints.index))
            order[constraints.poisson] = len(order) + np.arange(len(constraints.poisson))
            squares = xp.concatenate([squares, deviance], axis=-1)[..., order]
        # pyhf has a two-sided Gaussian with the width above its centre.
        stock, squares = (
            squares / constraints.skew,
            squares * constraints.on_side(-pulls, where=xp.where),
        )
        own = squares[..., : constraints.singles]
        change = gvm.term(own, epsilon[: constraints.singles], log1p=xp.log1p).sum(axis=-1)
        change = change - stock.sum(axis=-1)
        change = change + constraints.skew_normalisation - np.log(constraints.skew).sum()
        for group in constraints.groups:
            part, plain = pulls[..., group.members], squares[..., group.members].sum(axis=-1)
            size = len(group.precision)
            q = plain + ((part @ (group.precision - np.eye(size))) * part).sum(axis=-1)
            change = change + gvm.term(q, epsilon[group.source], size, log1p=xp.log1p)
            change = change + np.linalg.slogdet(group.correlation)[1]
        constant = gvm.log_normalisation(epsilon, constraints.size).sum()
        return self._stock.log_prob(value) - 0.5 * change + constant

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Any:
        """Student-t draws. Like pyhf's own, they come from numpy's global random state."""
        constraints = self._sources.constraints
        shape = (*sample_shape, *self._values.shape)
        values = np.broadcast_to(self._values, shape).reshape(-1, shape[-1])
        freedom = 1.0 / gvm.tail_weight(self._sources.epsilon)
        variances = freedom / stats.chi2.rvs(freedom, size=(len(values), len(freedom)))
        rng = np.random.default_rng(stats.randint.rvs(0, 2**31, size=4))
        aux = constraints.sample(values, variances, rng)
        aux[:, constraints.poisson] *= constraints.rate
        return pyhf.tensorlib.astensor(aux[:, np.argsort(self._sources.position)].reshape(shape))
