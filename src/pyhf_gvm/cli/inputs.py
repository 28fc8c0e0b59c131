"""From the options that name files to a workspace, a model and its data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

from pyhf_gvm.errors import InputError
from pyhf_gvm.spec import files

if TYPE_CHECKING:
    from pyhf_gvm.plugin.model import Model
    from pyhf_gvm.plugin.workspace import Workspace
    from pyhf_gvm.spec.rules import Rule

T = TypeVar("T")


def extract(cls: type[T], options: dict[str, Any]) -> T:
    """Build a dataclass from the options of the same names, which are removed."""
    names = [field.name for field in fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: options.pop(name) for name in names if name in options})


@dataclass(frozen=True)
class Inputs:
    workspace: str
    measurement: str | None = None
    patch: tuple[str, ...] = ()
    epsilon: tuple[str, ...] = ()
    epsilon_file: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.paths.count("-") > 1:
            raise InputError("Only one file can come from standard input. Name the others.")

    @property
    def paths(self) -> list[str]:
        return [self.workspace, *self.patch, *self.epsilon_file]

    def rules(self) -> list[Rule]:
        from pyhf_gvm.spec.rules import parse_rules, read_rules

        from_files = [rule for path in self.epsilon_file for rule in read_rules(path)]
        return from_files + parse_rules(self.epsilon, "--epsilon ")

    def patched(self) -> Workspace:
        from pyhf_gvm.plugin.workspace import Workspace

        workspace = Workspace.read(self.workspace)
        for path in self.patch:
            with files.blaming(path):
                workspace = workspace.with_patches([files.read_json(path)], self.measurement)
        return workspace

    def model(self, poi: str | None) -> tuple[list[float], Model]:
        """The data and the model, with patches applied before rules."""
        rules, workspace = self.rules(), self.patched()
        if rules:
            workspace = workspace.with_epsilon(rules)
        with files.blaming(self.workspace):
            chosen = {} if poi is None else {"poi_name": None}
            model = workspace.model(self.measurement, validate=False, **chosen)
            return workspace.data(model), model
