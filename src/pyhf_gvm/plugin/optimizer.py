"""The engine as a pyhf optimizer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyhf
from scipy.optimize import OptimizeResult

from pyhf_gvm.errors import FitError, InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.uncertainties import uncertainties
from pyhf_gvm.numerics.runtime import numerics
from pyhf_gvm.plugin.binned_problem import as_built, ready_to_fit
from pyhf_gvm.plugin.engine import engine_of

_FLAGS = (
    "return_fitted_val",
    "return_result_obj",
    "return_uncertainties",
    "return_correlations",
    "do_grad",
    "do_stitch",
)


def _can_fit(model: Any) -> bool:
    try:
        engine_of(model)
    except InputError:
        return False
    return True


class newton_optimizer:
    """A pyhf optimizer that gives any pyhf fit our engine, and the search over minima.

    It does not correct pyhf's test statistics. An objective other than pyhf's ``twice_nll``, or a
    model that we cannot read, goes to pyhf's own scipy optimizer.

    Args:
        compiled: has no effect. The compiled kernel is used wherever it was built.
        options: pyhf's ``maxiter``, ``verbose``, ``tolerance`` and ``solver_options``, for scipy.

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> pyhf.set_backend("numpy", pyhf_gvm.newton_optimizer())
        >>> round(float(pyhf.infer.mle.fit([70, 0], plain)[plain.config.poi_index]), 2)
        1.0
        >>> pyhf.set_backend("numpy", "scipy")
    """

    name = "newton"

    def __init__(self, *, compiled: bool = False, **options: Any) -> None:
        self._stock = pyhf.optimize.scipy_optimizer(**options)

    def __getattr__(self, name: str) -> Any:
        if name in ("maxiter", "verbose", "tolerance", "solver_options"):
            return getattr(self._stock, name)
        raise AttributeError(name)

    def minimize(
        self,
        objective: Any,
        data: Any,
        pdf: pyhf.Model,
        init_pars: Sequence[float],
        par_bounds: Sequence[Sequence[float]],
        fixed_vals: Sequence[tuple[int, float]] | None = None,
        *flags: Any,
        **options: Any,
    ) -> Any:
        """As pyhf's optimizers, with the same ``return_*`` flags."""
        options |= dict(zip(_FLAGS, flags, strict=False))
        if objective is not pyhf.infer.mle.twice_nll or not _can_fit(pdf):
            return self._stock.minimize(
                objective, data, pdf, init_pars, par_bounds, fixed_vals, **options
            )
        start, fixed = np.array(init_pars, float), np.zeros(len(init_pars), bool)
        for index, value in fixed_vals or ():
            start[index], fixed[index] = value, True
        spread = any(
            options.get(f"return_{name}")
            for name in ("uncertainties", "correlations", "result_obj")
        )
        with numerics():
            problem = as_built(data, pdf)[0].configured(start, np.array(par_bounds, float), fixed)
            result = _solve(ready_to_fit(problem, pdf), spread)
        tensor = pyhf.tensorlib.astensor
        result.x = tensor(
            np.column_stack([result.x, result.unc])
            if options.get("return_uncertainties")
            else result.x
        )
        result.fun = tensor(result.fun)
        extras = {"correlations": result.corr, "fitted_val": result.fun, "result_obj": result}
        wanted = [value for name, value in extras.items() if options.get(f"return_{name}")]
        return (result.x, *wanted) if wanted else result.x


def _solve(problem: Problem, spread: bool) -> Any:
    try:
        best = Profile(problem).best
    except FitError as error:
        failure = OptimizeResult(success=False, message=str(error))
        raise pyhf.exceptions.FailedMinimization(failure) from error
    found = uncertainties(problem, best) if spread else None
    best = found.best if found else best
    value = best.deviance + problem.likelihood.saturated(problem.data)
    result = OptimizeResult(
        x=best.x[0], fun=value, success=True, message="Converged.", unc=None, corr=None
    )
    if found:
        covariance, result.unc = found.covariance, found.errors
        every = np.arange(len(problem.names))
        result.hess_inv = covariance.block(every, every) * np.outer(
            problem.floating, problem.floating
        )
        scale = np.sqrt(covariance.variances)
        result.corr = pyhf.tensorlib.astensor(result.hess_inv / np.outer(scale, scale))
    return result
