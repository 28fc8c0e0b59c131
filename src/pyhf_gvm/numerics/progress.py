"""Bars that show how long work is getting on."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from tqdm import tqdm

# Seconds of work before a bar appears in a notebook, where each one leaves a gap.
_NOTEBOOK_DELAY = 1.0
PATIENCE = 1.0  # seconds, before a bar appears for work that is mostly quick

_STEPS: ContextVar[Any] = ContextVar("steps", default=None)


def progress(total: int | None, unit: str, done: int = 0, delay: float = 0.0) -> tqdm[Any]:
    """A bar with the time left: on standard error if that is a terminal, and in a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    own: dict[str, Any] = {"total": total, "initial": done, "unit": unit, "leave": False}
    if not hasattr(shell, "kernel"):
        return tqdm(**own, disable=None, delay=delay)
    # Without widgets, notebooks show the text bar.
    bar = import_module("tqdm.notebook").tqdm if find_spec("ipywidgets") else tqdm
    return bar(**own, delay=max(delay, _NOTEBOOK_DELAY))


@contextmanager
def counting_steps() -> Iterator[None]:
    """Show the steps of the fits inside, whose number is not known beforehand."""
    with progress(None, " fit steps", delay=PATIENCE) as bar:
        token = _STEPS.set(bar)
        try:
            yield
        finally:
            _STEPS.reset(token)


def count_a_step() -> None:
    if (bar := _STEPS.get()) is not None:
        bar.update()
