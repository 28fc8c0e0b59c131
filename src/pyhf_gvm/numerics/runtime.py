"""The numerical environment of a computation, in the main process and in workers alike."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401 (loads its BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

from pyhf_gvm.errors import FitError


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def numerics() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    Threads slow small matrices down and change their rounding. Overflows and negative yields
    are expected on trial steps, and are rejected by their value.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        try:
            yield
        except np.linalg.LinAlgError as error:
            raise FitError(
                f"A matrix of the fit is singular to rounding ({error}). Look for a value or an "
                "error that is off by many orders of magnitude."
            ) from error
