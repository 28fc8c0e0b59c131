"""Errors that are ours and pyhf's at once, so that scripts written for either catch them."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jsonschema
import pyhf
from pyhf import exceptions

from pyhf_gvm.documents import schema
from pyhf_gvm.documents.annotations import stripped
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError


class InvalidSpecification(InputError, exceptions.InvalidSpecification):
    """With pyhf's attributes. ``parent`` is jsonschema's error."""

    def __init__(self, message: str, parent: Any = None, schema: str | None = None) -> None:
        exceptions.InvalidSpecification.__init__(
            self, parent or jsonschema.ValidationError(message), schema
        )
        self.args = (message,)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args


class InvalidModel(
    InputError, exceptions.InvalidModel, exceptions.InvalidModifier, exceptions.InvalidNameReuse
):
    """We find these faults before pyhf does, which divides them among three classes."""


class InvalidPatchSet(InputError, exceptions.InvalidPatchSet):
    pass


class WrongWorkspace(InputError, exceptions.PatchSetVerificationError):
    pass


class UnknownPoint(InputError, exceptions.InvalidPatchLookup):
    pass


class UnknownMeasurement(InputError, exceptions.InvalidMeasurement):
    pass


class MissingObservation(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would put its message in quotes


@contextmanager
def raised_as(kind: type[InputError]) -> Iterator[None]:
    """Give that class to our plain input errors, and to pyhf's refusals of a model."""
    try:
        yield
    except InputError as error:
        if type(error) is not InputError:
            raise
        raise kind(str(error)) from None
    except (
        exceptions.InvalidModel,
        exceptions.InvalidModifier,
        exceptions.InvalidNameReuse,
    ) as error:
        raise InvalidModel(f"pyhf cannot build the model: {error}") from error


def validate(spec: Spec, definition: str, options: Spec | None = None) -> None:
    """Against our schema; or, without the ε fields, against another that the caller has chosen.

    pyhf takes that from the ``options`` "schema" and "version", and from ``pyhf.schema.path``.
    """
    name, version = ((options or {}).get(key) for key in ("schema", "version"))
    own_folder = str(pyhf.schema.path).startswith(str(sys.modules["pyhf"].__path__[0]))
    try:
        if (
            own_folder
            and name in (None, f"{definition}.json")
            and version in (None, *schema.VERSIONS)
        ):
            schema.validate(spec, definition)
        else:
            version = version or (spec.get("version") if isinstance(spec, dict) else None)
            pyhf.schema.validate(stripped(spec), name or f"{definition}.json", version=version)
    except InputError as error:
        raise InvalidSpecification(str(error), error.__cause__, f"{definition}.json") from None
    except exceptions.InvalidSpecification as error:
        raise InvalidSpecification(str(error), error.parent, error.schema) from None
