"""JSON patches that keep ε."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from copy import copy
from itertools import groupby
from typing import Any, NamedTuple

import jsonpatch

from pyhf_gvm.documents.annotations import Annotations, annotatable, has_epsilon
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, blaming

_PATCH_ERRORS = (jsonpatch.JsonPatchException, jsonpatch.JsonPointerException)


class PatchFile(NamedTuple):
    """A patch, with the name that an error is to blame."""

    path: str
    content: Any


class InvalidPatch(InputError, jsonpatch.JsonPatchConflict, jsonpatch.JsonPointerException):
    """Also what jsonpatch raises through pyhf."""


def _operations(patch: Any, measurement: int) -> list[Spec]:
    # The patches of a patchset have been validated, and nothing here changes their values.
    in_a_set = hasattr(patch, "metadata")
    operations = (
        list(map(dict, patch.patch)) if in_a_set else plain_copy(getattr(patch, "patch", patch))
    )
    if isinstance(operations, dict) and "patches" in operations:
        raise InputError("this is a patchset, not a single patch. Give it with --patchset.")
    if not isinstance(operations, list) or not all(
        isinstance(step, dict) and isinstance(step.get("path"), str) for step in operations
    ):
        raise InputError("not a JSON patch, which is a list of {'op', 'path', ...} operations.")
    # pyhf patches a model, in which the measurement's settings stand at the top.
    for step in operations:
        for key in ("path", "from"):
            if str(step.get(key)).startswith(("/parameters", "/epsilon_groups")):
                step[key] = f"/measurements/{measurement}/config{step[key]}"
    return operations


def _about_epsilon(step: Spec) -> bool:
    return "/epsilon" in step["path"] or "/epsilon" in str(step.get("from"))


def patched(
    workspace: Spec, patches: Iterable[Any], measurement: int, check: Callable[[Spec], None]
) -> Spec:
    """The patched workspace, which shares with the given one all that the patches leave alone.

    As in pyhf, only the end result must be valid. An ε goes only with its parameter, or by an
    operation that names it.
    """
    workspace, before = dict(workspace), None
    fault: InputError | None = None
    for patch in patches:
        with blaming(patch.path) if isinstance(patch, PatchFile) else nullcontext():
            content = patch.content if isinstance(patch, PatchFile) else patch
            for deliberate, steps in groupby(_operations(content, measurement), _about_epsilon):
                if not (fault or deliberate) and has_epsilon(workspace):
                    before = Annotations.of(workspace)
                for step in steps:
                    workspace = _apply(step, workspace)
                fault = _fault(check, workspace, patch)
                if before and not fault:
                    workspace = annotatable(workspace)
                    before.restore(workspace)
                    before = None
    if fault:
        raise fault
    return workspace


def _fault(check: Callable[[Spec], None], workspace: Spec, patch: Any) -> InputError | None:
    try:
        with blaming(patch.path) if isinstance(patch, PatchFile) else nullcontext():
            check(workspace)
    except InputError as error:
        return error
    return None


def _copy_the_way_to(pointer: str, workspace: Spec) -> None:
    """Replace each container that leads to the place by a copy, so that it may be changed."""
    node: Any = workspace
    for part in jsonpatch.JsonPointer(pointer).parts[:-1]:
        key = int(part) if isinstance(node, list) else part
        node[key] = copy(node[key])
        node = node[key]


def _apply(step: Spec, workspace: Spec) -> Any:
    if step.get("op") == "move":  # it removes first, which can shift the way to its target
        workspace = plain_copy(workspace)
    try:
        # A wrong path is left for jsonpatch to describe.
        with suppress(LookupError, TypeError, ValueError):
            _copy_the_way_to(step["path"], workspace)
        return jsonpatch.JsonPatch([step]).apply(workspace, in_place=True)
    except (*_PATCH_ERRORS, LookupError, TypeError, ValueError, AttributeError) as error:
        # jsonpointer's message would quote the whole workspace.
        reason = str(error).split(" not found in ")[0][:80]
        raise InvalidPatch(
            f"the patch operation '{step.get('op')}' at '{step['path']}' cannot be applied "
            f"({reason}). Check that the patch was made for this workspace."
        ) from None
