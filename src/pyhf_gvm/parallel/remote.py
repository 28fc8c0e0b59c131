"""Tasks for workers that are not ours, and may have another version of this package, or none.

A task travels as bytes, with a function that travels by value. So it arrives whatever is installed,
a Dask scheduler needs no package at all, and the worker is checked before it computes anything.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import cloudpickle

from pyhf_gvm.errors import InputError


def _functions() -> tuple[Callable[[], str], Callable[..., Any]]:
    """Defined inside a function, so that they are pickled by value. They import for themselves."""

    def installed() -> str:
        """The version, and a checksum of the source, which also tells two checkouts apart."""
        import pathlib
        import zlib

        import pyhf_gvm

        known = vars(pyhf_gvm)
        if "_checksum" not in known:
            paths = sorted(
                pathlib.Path(pyhf_gvm.__file__).parent.rglob("*.py"), key=lambda p: p.parts
            )
            known["_checksum"] = zlib.crc32("".join(p.read_text("utf-8") for p in paths).encode())
        return f"{pyhf_gvm.__version__} ({known['_checksum']:08x})"

    def run(wanted: str, call: bytes, shared: bytes) -> tuple[str, Any]:
        import pickle

        try:
            found = installed()
        except ImportError:
            return "", None
        if found != wanted:
            return found, None
        function, *arguments = pickle.loads(call)
        return found, function(shared, *arguments)

    return installed, run


_installed, _run = _functions()


class _ByValue:
    """Makes a function travel by value even through the standard library's pickle."""

    def __call__(self, *arguments: Any) -> Any:
        return _run(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (_pickled(),)


@cache
def _pickled() -> bytes:
    return bytes(cloudpickle.dumps(_run))


def checked_call(function: Callable[..., Any], shared: Any, *arguments: Any) -> tuple[Any, ...]:
    """What to submit for ``function(shared, *arguments)``. :func:`outcome_of` reads its result."""
    return _ByValue(), _installed(), cloudpickle.dumps((function, *arguments)), shared


def outcome_of(result: tuple[str, Any]) -> Any:
    found, outcome = result
    if not found:
        raise InputError("A worker cannot import pyhf-gvm. Install it wherever the workers run.")
    if found != _installed():
        raise InputError(
            f"A worker has pyhf-gvm {found}, but this is {_installed()}, so their results must not "
            "be mixed. Install the same version wherever the workers run."
        )
    return outcome
