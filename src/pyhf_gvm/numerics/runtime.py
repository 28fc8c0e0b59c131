"""The numerical environment of a computation, in the main process and in workers alike."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

from pyhf_gvm.errors import FitError

# What threadpoolctl found outside the computation.
_OUTSIDE: ContextVar[list[Any] | None] = ContextVar("outside", default=None)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    Threads slow small matrices down and change their rounding. Overflows and negative yields
    are expected on trial steps, and are rejected by their value.
    """
    with ExitStack() as stack, np.errstate(all="ignore"):
        if _OUTSIDE.get() is None:
            stack.callback(_OUTSIDE.reset, _OUTSIDE.set(pools := _thread_pools().info()))
            if any(own["num_threads"] != 1 for own in pools):
                stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"A matrix of the fit is singular to rounding ({error}). Look for a value or an "
                "error that is off by many orders of magnitude."
            ) from error


@contextmanager
def all_threads() -> Iterator[None]:
    """Inside :func:`numerics`, for a large model: BLAS has the threads that it has outside.

    That is one for each core, unless the user has set fewer, as by OMP_NUM_THREADS. A BLAS that
    numpy has for itself stays at one, as two sets of threads would slow each other down.
    """
    pools = [own for own in _OUTSIDE.get() or () if own["user_api"] == "blas"]
    of_scipy = [own for own in pools if "numpy" not in Path(own["filepath"]).parent.name]
    with ExitStack() as stack:
        for own in of_scipy or pools:
            pool = _thread_pools().select(filepath=own["filepath"])
            stack.enter_context(pool.limit(limits=own["num_threads"]))
        yield
