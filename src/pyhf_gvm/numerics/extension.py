"""Find the compiled kernel, if it was built.

The environment variable PYHF_GVM_KERNEL may be ``numpy`` to do without it, or ``baseline`` to do
without the vector instructions that only some processors have.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

from pyhf_gvm.errors import InputError

_LONG_RUN = 10.0  # seconds


@cache
def extension() -> Any:
    """The fastest build that this processor can run, or None."""
    wanted = os.environ.get("PYHF_GVM_KERNEL", "")
    if wanted not in ("", "numpy", "baseline"):
        raise InputError(f"PYHF_GVM_KERNEL is '{wanted}'. Unset it, or use numpy or baseline.")
    from scipy.linalg import cython_blas, cython_lapack

    found = None
    try:
        if wanted != "numpy":
            found = import_module("pyhf_gvm._kernel")
        if found and not wanted and found.has_avx2():
            found = import_module("pyhf_gvm._kernel_avx2")
    except ImportError:
        pass
    if found:
        found.use_lapack(cython_blas.__pyx_capi__["dsyrk"], cython_lapack.__pyx_capi__["dpotrf"])
    return found


@cache
def _say_how_to_get_it() -> None:
    logging.getLogger(__name__).warning(
        "This runs on numpy, as pyhf-gvm was installed without its compiled kernel, which is "
        "about ten times faster. Install a C++ compiler, and then pyhf-gvm again with "
        "pip install --force-reinstall --no-deps --no-cache-dir."
    )


@contextmanager
def reminding_of_the_kernel() -> Iterator[None]:
    """If the work takes long for lack of the kernel, say once how to get it."""
    if extension() is not None or os.environ.get("PYHF_GVM_KERNEL") == "numpy":
        yield
        return
    timer = threading.Timer(_LONG_RUN, _say_how_to_get_it)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def description() -> str:
    if extension() is None:
        return "numpy, without the compiled kernel"
    return "compiled kernel" + (", AVX2" if extension().__name__.endswith("avx2") else "")
