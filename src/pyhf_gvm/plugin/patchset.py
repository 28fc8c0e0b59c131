"""``pyhf.PatchSet`` for workspaces with ε."""

from __future__ import annotations

from typing import Any

import jsonpatch
import pyhf
from pyhf import exceptions

from pyhf_gvm.documents.annotations import stripped
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import suggestion
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.plugin.refusals import (
    InvalidPatchSet,
    InvalidSpecification,
    UnknownPoint,
    WrongWorkspace,
)
from pyhf_gvm.plugin.workspace import Workspace


class PatchSet(PickledByName, pyhf.PatchSet):
    """A ``pyhf.PatchSet`` whose digests ignore ε, and whose patches keep it.

    So a published signal grid applies to its background-only workspace after ε is written in.

    Args:
        spec: the content of a patchset file.
        config_kwargs: as in pyhf.

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [70, 0])
        >>> step = {"op": "replace", "path": "/channels/0/samples/0/data", "value": [5]}
        >>> grid = pyhf_gvm.PatchSet({
        ...     "metadata": {
        ...         "description": "", "labels": ["mass"], "references": {"hepdata": "ins0000000"},
        ...         "digests": {"sha256": pyhf.utils.digest(workspace)},
        ...     },
        ...     "patches": [{"metadata": {"name": "heavy", "values": [900]}, "patch": [step]}],
        ...     "version": "1.0.0",
        ... })
        >>> grid.apply(workspace.with_epsilon({"*": 0.3}), "heavy").model().epsilon
        {'correlated_bkg_uncertainty': 0.3}
    """

    def __init__(self, spec: Any, **config_kwargs: Any) -> None:
        if not isinstance(spec, dict) or "patches" not in spec:
            raise InvalidSpecification(
                "not a patchset, which has 'metadata' and 'patches'. Give a single patch with -p."
            )
        if (
            config_kwargs.get("version", spec.get("version")) != "1.0.0"
            and "schema" not in config_kwargs
        ):
            raise InvalidSpecification("the 'version' of a patchset must be '1.0.0'. Correct it.")
        try:
            super().__init__(plain_copy(spec), **config_kwargs)
        except exceptions.InvalidSpecification as error:
            place = "/".join(map(str, error.parent.absolute_path)) or "the patchset"
            message = f"{place}: {error.parent.message[-200:]}. Correct it."
            raise InvalidSpecification(message, error.parent, error.schema) from None
        except (
            exceptions.InvalidPatchSet,
            jsonpatch.JsonPatchException,
            jsonpatch.JsonPointerException,
        ) as error:
            raise InvalidPatchSet(f"{error} Correct the patchset.") from None

    def __getitem__(self, key: Any) -> Any:
        try:
            return super().__getitem__(key)
        except exceptions.InvalidPatchLookup:
            names = [patch.name for patch in self]
            raise UnknownPoint(
                f"there is no signal point '{key}'. {suggestion(str(key), names)}"
            ) from None

    def verify(self, spec: Spec) -> None:
        """Check the digests against the workspace without its ε fields."""
        try:
            super().verify(stripped(spec))
        except exceptions.PatchSetVerificationError:
            remedy = "Use the background-only file that was published with it."
            if getattr(spec, "_symmetrised", ()):
                remedy = "Symmetrise after the patch; for a whole grid, with 'symmetrise=...'."
            raise WrongWorkspace(
                "the patchset was made for another workspace: the digest differs, even without "
                f"epsilon. {remedy}"
            ) from None

    def apply(self, spec: Spec, key: Any) -> Workspace:
        """Verify the workspace, and return it with one patch applied."""
        workspace = Workspace(spec)
        self.verify(workspace)
        return workspace.with_patches([self[key]])
