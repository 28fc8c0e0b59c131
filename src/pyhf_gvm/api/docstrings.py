"""Complete a public function's docstring with what is written once elsewhere."""

from __future__ import annotations

import inspect
import typing
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from pyhf_gvm.api.options import FitOptions, Options, ToyOptions

Function = TypeVar("Function", bound=Callable[..., Any])

_DATA_AND_MODEL = """\
    data: ``workspace.data(model)``; or a :class:`Workspace` or a :class:`Combination`, which
        need no model. A workspace needs no counts in blinded or masked channels.
    model: a :class:`Model`, or a plain ``pyhf.Model``."""


def _attributes(classes: Iterable[type]) -> str:
    """The 'Attributes' of the classes' docstrings, one after another."""
    parts = (inspect.cleandoc(cls.__doc__ or "").partition("Attributes:\n")[2] for cls in classes)
    return "\n".join(part for part in parts if part)


def documented(function: Function) -> Function:
    """Fill in the lines ``{data and model}``, ``{shared keywords}`` and ``{result}``.

    The function's annotations say which keywords it shares, and which result it returns.
    """
    hints = typing.get_type_hints(function)
    accepted, result = typing.get_args(hints["options"])[0].__annotations__, hints["return"]
    shared = (
        group
        for group in (FitOptions, ToyOptions, Options)
        if group.__annotations__.keys() <= accepted.keys()
    )
    texts = {
        "    {data and model}": _DATA_AND_MODEL,
        "    {shared keywords}": _attributes(shared),
        "    {result}": f"    {result.__name__}. Its ``x_error`` is the Monte Carlo "
        f"error of a field ``x``.\n\nFields of the result:\n{_attributes(result.__mro__)}",
    }
    lines = inspect.cleandoc(function.__doc__ or "").splitlines()
    function.__doc__ = "\n".join(texts.get(line, line) for line in lines)
    return function
