"""From the options that name files to a workspace, a model and its data."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from pyhf_gvm.errors import InputError
from pyhf_gvm.spec import files

if TYPE_CHECKING:
    from pyhf_gvm.combinations.combination import Combination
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

    @cached_property
    def document(self) -> Any:
        from pyhf_gvm.spec.formats import read_any

        return read_any(self.workspace)

    @property
    def is_combination(self) -> bool:
        from pyhf_gvm.spec.formats import is_workspace

        document = self.document
        return (
            isinstance(document, dict) and "measurements" in document and not is_workspace(document)
        )

    def combination(self) -> Combination:
        from pyhf_gvm.combinations.combination import Combination

        rules = self.rules()
        with files.blaming(self.workspace):
            if self.patch or self.measurement:
                raise InputError(
                    "is a combination, which has no --patch or --measurement. Drop it."
                )
            combination = Combination.from_dict(self.document)
        return combination.with_epsilon(rules) if rules else combination

    def patched(self) -> Workspace:
        from pyhf_gvm.plugin.workspace import Workspace

        with files.blaming(self.workspace):
            if self.is_combination:
                raise InputError("is a combination, but this command needs a workspace.")
            workspace = Workspace(self.document)
        for path in self.patch:
            with files.blaming(path):
                workspace = workspace.with_patches([files.read_json(path)], self.measurement)
        return workspace

    def arguments(self, poi: str | None) -> tuple[Any, Model | None]:
        """(data, model), with patches applied before rules; or (combination, None)."""
        if self.is_combination:
            return self.combination(), None
        rules, workspace = self.rules(), self.patched()
        if rules:
            workspace = workspace.with_epsilon(rules)
        with files.blaming(self.workspace):
            chosen = {} if poi is None else {"poi_name": None}
            model = workspace.model(self.measurement, validate=False, **chosen)
            return workspace.data(model), model
