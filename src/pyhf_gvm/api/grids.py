"""One function on every signal point of a patchset."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import choice, confidence_level
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.inference import hypotest, upper_limit
from pyhf_gvm.api.options import Options
from pyhf_gvm.api.problems import blinding_of
from pyhf_gvm.api.runs import checked_settings, log_all, parallelism, quiet, running
from pyhf_gvm.api.subjects import Given, Subject
from pyhf_gvm.calibration.methods import METHODS
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.cls import hypotest as find_cls
from pyhf_gvm.infer.limit import upper_limit as find_limit
from pyhf_gvm.numerics.extension import reminding_of_the_kernel
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.workers import Workers
from pyhf_gvm.results import GridPoint, GridResult
from pyhf_gvm.studies import contours
from pyhf_gvm.studies.signal_grid import Axes, axes_of, gathered, significances_from_limits


@dataclass(frozen=True)
class _Job:
    subject: Subject
    function: Callable[..., Any]
    options: dict[str, Any]
    contour: float | None  # the CLs on the contours, if there are any


def _at_a_point(job: _Job, data: Any, model: Any, options: dict[str, Any]) -> Any:
    """As the function alone, except that toys need only put a far point on its side."""
    if not job.contour:
        return job.function(data=data, model=model, **options)
    shared = dict(options)
    question: Callable[..., Any] = partial(find_cls, value=shared.pop("poi_test", None))
    if job.function is upper_limit:
        question = partial(find_limit, cl=shared.pop("cl", 0.95), only=shared.pop("only", None))
    question = partial(question, test_stat=shared.pop("test_stat", "qtilde"))
    with running(data, model, shared, contour=job.contour) as run:
        return answered(run, question)


def _significances(job: _Job, result: Any, arguments: Any, options: Any) -> tuple[float, ...]:
    """A limit alone does not say how strongly the signal is excluded, so μ = 1 is tested too."""
    only = options.get("only")
    if job.function is upper_limit and METHODS[result.method].by_toys and result.curve.values:
        return significances_from_limits(result)
    if job.function is upper_limit:
        shared = {key: value for key, value in options.items() if key not in ("cl", "only")}
        if result.reason:  # "auto" has needed no toys for the limit
            shared |= {"calctype": "asymptotics", "precision": None}
        result = hypotest(1.0, *arguments, **shared)
    observed = np.nan if only == "expected" else result.cls_obs
    expected = [np.nan] * 5 if only == "observed" else result.cls_exp
    return tuple(contours.significances([observed, *expected]).tolist())


def _point(job: _Job, point: GridPoint) -> GridPoint:
    options = job.options
    if options.get("checkpoint"):
        options = options | {"checkpoint": f"{options['checkpoint']}.{point.name}"}
    try:
        with quiet():
            data, model = job.subject.arguments(point.name)
            point = replace(point, result=_at_a_point(job, data, model, options))
            if job.contour:
                with suppress(GVMError):
                    found = _significances(job, point.result, (data, model), options)
                    point = replace(point, significances=found)
            return point
    except GVMError as error:
        return replace(point, error=str(error), status=2 if isinstance(error, InputError) else 1)
    except Exception as error:  # whatever goes wrong with one point, the others finish
        return replace(point, error=f"internal error ({type(error).__name__}: {error})", status=1)


def at_points(
    subject: Subject,
    function: Callable[..., Any],
    options: dict[str, Any],
    names: Sequence[str] | None = None,
    cl: float | None = None,
) -> list[GridPoint]:
    """The workers take one point each, so that the toys within a point run in series.

    With the ``cl`` of an exclusion, each point also gets what the contours need of it.
    """
    patchset, where = subject.signal_points(), parallelism(options)
    options = {k: v for k, v in options.items() if k not in ("jobs", "scheduler", "executor")}
    if "seed" in options and options["seed"] is None and not options.get("checkpoint"):
        options["seed"] = secrets.randbelow(2**32)
    drawable = contours.varying_labels([patch.values for patch in patchset])
    job = _Job(subject, function, options, 1.0 - cl if cl and drawable else None)
    wanted = [patch for patch in patchset if names is None or patch.name in names]
    points = {patch.name: GridPoint(patch.name, tuple(patch.values)) for patch in wanted}
    with (
        reminding_of_the_kernel(),
        Workers(job, where) as workers,
        progress(len(points), "point") as bar,
    ):
        for _, point in workers.map(_point, list(points.values())):
            points[point.name] = point
            bar.update()
    return list(points.values())


def check_axes(subject: Subject, axes: Axes) -> None:
    """Before any point is run."""
    if axes and not subject.is_grid:
        raise InputError("--axes is for the contours of a whole --patchset. Drop it.")
    if axes:
        patchset = subject.signal_points()
        axes_of(patchset.labels, [patch.values for patch in patchset], axes)


def over_grid(
    subject: Subject,
    function: Callable[..., Any],
    options: dict[str, Any],
    cl: float = 0.95,
    axes: Axes = None,
) -> GridResult:
    """For CLs and limits it comes with contours: at a limit's own level, or else at ``cl``."""
    level = confidence_level(options.get("cl", cl)) if function in (hypotest, upper_limit) else None
    check_axes(subject, axes)
    grid = gathered(
        subject.signal_points().labels, at_points(subject, function, options, cl=level), level, axes
    )
    log_all(grid.warnings)
    return grid


@documented
def signal_grid(
    workspace: Any,
    patchset: Any,
    *,
    quantity: str = "limit",
    cl: float = 0.95,
    axes: str | Sequence[str] | None = None,
    symmetrise: str | Sequence[str] | None = None,
    **options: Unpack[Options],
) -> results.GridResult:
    """Which signal points are excluded? The result of each, and the contours between them.

    The contours interpolate the significance of the exclusion of μ = 1, from the CLs of
    :func:`hypotest` (Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011) 1554, with our
    extension to ε). A point that fails has an ``error``, and the others finish.

    Args:
        workspace: the background-only :class:`Workspace`. Its ε rules reach the signals too.
        patchset: a :class:`PatchSet`, or the content of its file.
        quantity: ``"limit"`` for :func:`upper_limit` at each point, or ``"cls"``, which is faster.
            A band or a CLs that is far from its contour gets only the toys that tell its side.
        cl: the confidence level.
        axes: what the contours are interpolated and drawn in, as in ``["m1", "log(m1-m2)"]``. By
            default that follows from how the points are spaced.
        symmetrise: patterns for :meth:`Workspace.symmetrise`, which is applied to each point.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [50, 0])
        >>> def point(mass, events):
        ...     step = {"op": "replace", "path": "/channels/0/samples/0/data", "value": [events]}
        ...     return {"metadata": {"name": f"m{mass}", "values": [mass]}, "patch": [step]}
        >>> patchset = {
        ...     "metadata": {
        ...         "description": "", "labels": ["mass"], "references": {"hepdata": "ins0000000"},
        ...         "digests": {"sha256": pyhf.utils.digest(workspace)},
        ...     },
        ...     "patches": [point(100, 30), point(200, 15)],
        ...     "version": "1.0.0",
        ... }
        >>> result = pyhf_gvm.signal_grid(workspace.with_epsilon({"*": 0.3}), patchset)
        >>> round(result.contours["observed"][0][0][0], -1)
        140.0
    """
    checked_settings(options)
    subject = Given.of(workspace, None, patchset, blinding_of(options), symmetrise)
    level, shared = confidence_level(cl), {"seed": None, **options}
    if choice("quantity", quantity, ("limit", "cls")) == "limit":
        return over_grid(subject, upper_limit, shared | {"cl": level}, axes=axes)
    return over_grid(subject, hypotest, shared | {"poi_test": 1.0}, level, axes)
