"""What a grid or a report is about: more than one model can be made from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from pyhf_gvm.api.checks import patterns
from pyhf_gvm.api.problems import combination_in, model_in
from pyhf_gvm.documents import input_warnings, overview
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError

if TYPE_CHECKING:
    from pyhf_gvm.plugin.patchset import PatchSet


class Subject(Protocol):
    """The commands have one that reads files. A ``point`` is a name in the patchset."""

    @property
    def is_grid(self) -> bool: ...

    def signal_points(self) -> PatchSet: ...

    def arguments(self, point: str | None = None) -> tuple[Any, Any]:
        """(data, model), for the public functions."""

    def sources(self, point: str | None = None) -> list[Spec]:
        """Each with its ε, and where that came from."""


def verify(patchset: PatchSet, workspace: Spec, blinding: Blinding) -> None:
    if blinding.replaces_data:
        input_warnings.assumed(
            "The patchset's digest depends on the blinded counts, so it is not checked. Make sure "
            "that it was made for this workspace."
        )
    else:
        patchset.verify(workspace)


@dataclass(frozen=True)
class Given:
    """From the arguments of a public function."""

    data: Any
    model: Any
    patchset: Any
    symmetrise: tuple[str, ...] = ()  # at each signal point

    @classmethod
    def of(cls, data: Any, model: Any, patchset: Any, blinding: Blinding, symmetrise: Any) -> Given:
        symmetrise = tuple(patterns("symmetrise", symmetrise))
        if patchset is None:
            if symmetrise:
                raise InputError("Without a patchset, give workspace.symmetrise(...) instead.")
            return cls(data, model_in(data, model), None)
        import pyhf

        from pyhf_gvm.plugin.patchset import PatchSet
        from pyhf_gvm.plugin.workspace import ReadOnlyWorkspace

        if not isinstance(data, dict) or model is not None:
            raise InputError("A patchset needs its background-only Workspace, and no model.")
        if isinstance(patchset, pyhf.PatchSet) and not isinstance(patchset, PatchSet):
            patches = [{"metadata": patch.metadata, "patch": patch.patch} for patch in patchset]
            patchset = {"metadata": patchset.metadata, "patches": patches, "version": "1.0.0"}
        patchset = patchset if isinstance(patchset, PatchSet) else PatchSet(patchset)
        verify(patchset, data, blinding)
        return cls(ReadOnlyWorkspace(data), None, patchset, symmetrise)

    @property
    def is_grid(self) -> bool:
        return self.patchset is not None

    def signal_points(self) -> PatchSet:
        return self.patchset

    def arguments(self, point: str | None = None) -> tuple[Any, Any]:
        if point is None:
            return self.data, self.model
        workspace = self.data.with_patches([self.patchset[point]])
        workspace = workspace.symmetrise(self.symmetrise) if self.symmetrise else workspace
        return workspace, workspace.model(validate=False)

    def sources(self, point: str | None = None) -> list[Spec]:
        data, model = self.arguments(point)
        if combination := combination_in(data, model):
            return list(overview.as_read(combination.to_dict(), ())["sources"])
        config: Spec = {"parameters": [], **model.spec}
        del config["channels"]
        measurement = {"name": "", "config": config}
        spec = {"channels": model.spec["channels"], "measurements": [measurement]}
        found = overview.of_workspace(spec, measurement, ())
        # The rules are written into the workspace by now, but it remembers them.
        origins = overview.last_rules(spec, getattr(data, "_rules", ()))
        return [entry | {"origin": origins.get(entry["name"], entry["origin"])} for entry in found]
