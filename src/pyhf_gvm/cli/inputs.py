"""From the options that name files to a workspace, a model and its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.model_checks import check_size_first
from pyhf_gvm.documents.structure import Spec, parameters_of
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files
from pyhf_gvm.formats.choices import Choice, Converted, labelled

if TYPE_CHECKING:
    from pyhf_gvm.combinations.combination import Combination
    from pyhf_gvm.documents.rules import Rule
    from pyhf_gvm.plugin.model import Model
    from pyhf_gvm.plugin.patchset import PatchSet
    from pyhf_gvm.plugin.workspace import Workspace

T = TypeVar("T")


def extract(cls: type[T], options: dict[str, Any]) -> T:
    """Build a dataclass from the options of the same names, which are removed."""
    names = [entry.name for entry in fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: options.pop(name) for name in names if name in options})


@dataclass(frozen=True)
class Inputs:
    """Each file is read once, since it may be standard input; copies share what was read."""

    workspace: str
    more_cards: tuple[str, ...] = ()
    mass: float | None = None
    physics_model: str | None = None
    physics_options: tuple[str, ...] = ()
    snapshot: str | None = None
    measurement: str | None = None
    data_set: str | None = None
    patch: tuple[str, ...] = ()
    patchset: str | None = None
    name: str | None = None
    epsilon: tuple[str, ...] = ()
    epsilon_file: tuple[str, ...] = ()
    symmetrise: tuple[str, ...] = ()
    clip_samples: bool = False
    correlation: dict[str, str] = field(default_factory=dict)
    blinding: Blinding = field(default_factory=Blinding)
    poi: tuple[str, ...] = ()
    needs_poi: bool = True
    _loaded: dict[tuple[str, str], Any] = field(default_factory=dict)
    warnings: input_warnings.Found = field(default_factory=dict)  # from what was read so far

    def __post_init__(self) -> None:
        if self.paths.count("-") > 1:
            raise InputError("Only one file can come from standard input. Name the others.")
        if self.name and not self.patchset:
            raise InputError("--name chooses a signal point. Give its --patchset too.")

    @property
    def paths(self) -> list[str]:
        models = [path for _, path in self.models]
        return [*models, *self.patch, *self.epsilon_file, *filter(None, [self.patchset])]

    @property
    def models(self) -> list[tuple[str | None, str]]:
        """Each file, with any name for its channels."""
        return list(map(labelled, (self.workspace, *self.more_cards)))

    def _load(self, kind: str, path: str, read: Callable[[str], Any]) -> Any:
        if (kind, path) not in self._loaded:
            with blaming(path), input_warnings.collecting(self.warnings):
                self._loaded[kind, path] = read(path)
        return self._loaded[kind, path]

    def rules(self) -> list[Rule]:
        from pyhf_gvm.documents.rules import parse_rules
        from pyhf_gvm.formats.epsilon_files import read_rules

        from_files = [
            rule for path in self.epsilon_file for rule in self._load("rules", path, read_rules)
        ]
        return from_files + parse_rules(self.epsilon, "--epsilon ")

    @property
    def _document(self) -> Any:
        from pyhf_gvm.formats.recognition import is_workspace, read_any, read_together

        if (key := ("document", self.workspace)) not in self._loaded:
            others = self.physics_model, self.physics_options, self.snapshot
            choice = Choice(self.measurement, self.data_set, self.poi, self.mass, *others)
            is_one_file = not (self.more_cards or self.models[0][0])
            if self.correlation and not is_one_file:
                raise InputError("--correlation is for one table of measurements. Drop it.")
            with input_warnings.collecting(self.warnings):
                found = (
                    read_any(self.workspace, self.correlation, choice)
                    if is_one_file
                    else read_together(self.models, choice)
                )
            self._loaded["original", self.workspace] = (
                found if isinstance(found, Converted) else None
            )
            with blaming(self.workspace):
                self._loaded[key] = self.blinding.erased(found) if is_workspace(found) else found
        return self._loaded[key]

    @property
    def converted(self) -> Converted | None:
        """For a file of another format: the workspace as it was read, before any blinding."""
        return self._document and self._loaded["original", self.workspace]

    @property
    def all_paths(self) -> list[str]:
        """With the files that the model names."""
        return [*self.paths, *(self.converted.paths if self.converted else ())]

    @property
    def is_combination(self) -> bool:
        from pyhf_gvm.formats.recognition import is_workspace

        document = self._document
        return (
            isinstance(document, dict) and "measurements" in document and not is_workspace(document)
        )

    def combination(self) -> Combination:
        from pyhf_gvm.combinations.combination import Combination, warned

        rules = self.rules()
        with blaming(self.workspace):
            if self.patch or self.patchset or self.measurement or self.data_set:
                raise InputError(
                    "is a combination, which has no patches, --measurement or --data. Drop them."
                )
            self._refuse_options_for_samples()
            combination = warned(Combination.from_dict(self._document), self.warnings)
        return combination.with_epsilon(rules) if rules else combination

    def _refuse_options_for_samples(self) -> None:
        if self.clip_samples or self.symmetrise:
            flag = "--clip-samples" if self.clip_samples else "--symmetrise"
            raise InputError(f"is a combination, which has no samples. Drop {flag}.")

    def as_read(self) -> Spec:
        """For a combination: its rows and its sources, even if some still lack a correlation."""
        from pyhf_gvm.documents import overview

        with blaming(self.workspace):
            self._refuse_options_for_samples()
            return overview.as_read(self._document, self.rules())

    def _background(self) -> Workspace:
        from pyhf_gvm.plugin.workspace import ReadOnlyWorkspace

        if self.is_combination:
            raise InputError(f"{self.workspace}: is a combination, but a workspace is needed here.")
        return self._load("workspace", self.workspace, lambda _: ReadOnlyWorkspace(self._document))

    def _signal_points(self) -> PatchSet:
        from pyhf_gvm.api.subjects import verify
        from pyhf_gvm.plugin.patchset import PatchSet

        background = self._background()

        def read(path: str) -> PatchSet:
            patchset = PatchSet(files.read_json(path))
            verify(patchset, background, self.blinding)
            return patchset

        return self._load("patchset", self.patchset or "", read)

    def _patches(self) -> list[tuple[str, Any]]:
        return [(path, self._load("patch", path, files.read_json)) for path in self.patch]

    @property
    def is_grid(self) -> bool:
        return bool(self.patchset and not self.name)

    def signal_points(self) -> PatchSet:
        """Read every file now, so that workers need none, and return the verified patchset."""
        self.rules()
        self._patches()
        return self._signal_points()

    def patched(self) -> Workspace:
        """The signal point comes first, then the other patches, and any symmetrising last."""
        from pyhf_gvm.documents.patches import PatchFile

        workspace, patches = self._background(), self._patches()
        if self.patchset:
            with blaming(self.patchset):
                if not self.name:
                    raise InputError("this command takes one signal point. Choose it with --name.")
                patches.insert(0, (self.patchset, self._signal_points()[self.name]))
        with blaming(self.workspace):
            if self.measurement is not None:
                workspace.get_measurement(self.measurement)
        named = [PatchFile(*pair) for pair in patches]
        workspace = workspace.with_patches(named, self.measurement) if named else workspace
        return workspace.symmetrise(self.symmetrise) if self.symmetrise else workspace

    def _check_size(self) -> None:
        """A patch could still make the model smaller."""
        if not (self.patch or self.patchset):
            self._load("size", self.workspace, lambda _: check_size_first(self._document))

    def sources(self, point: str | None = None) -> list[Spec]:
        """Each with its ε, and where that came from."""
        from pyhf_gvm.documents import overview

        if self.is_combination:
            return list(self.as_read()["sources"])
        self._check_size()
        workspace, rules = replace(self, name=point or self.name).patched(), self.rules()
        with blaming(self.workspace):
            return overview.of_workspace(
                workspace, workspace.get_measurement(self.measurement), rules
            )

    def arguments(self, point: str | None = None) -> tuple[Any, Model | None]:
        """(workspace, model), with patches applied before rules; or (combination, None)."""
        from pyhf_gvm.results.base import with_warnings

        if self.is_combination:
            return self.combination(), None
        self._check_size()
        with input_warnings.collecting(self.warnings):
            workspace, model = self._workspace_and_model(point)
        model.warnings = with_warnings(model.warnings, self.warnings)
        return workspace, model

    def _workspace_and_model(self, point: str | None) -> tuple[Workspace, Model]:
        rules, workspace = self.rules(), replace(self, name=point or self.name).patched()
        if rules:
            workspace = workspace.with_epsilon(rules)
        with blaming(self.workspace):
            chosen: dict[str, Any] = {"poi_name": None} if self.poi else {}
            if not self.needs_poi and not chosen:
                wanted = workspace.get_measurement(self.measurement)["config"]["poi"]
                if wanted and wanted not in parameters_of(workspace):
                    input_warnings.suspect(
                        f"The parameter of interest '{wanted}' is on no sample, so there is no "
                        "signal."
                    )
                    chosen["poi_name"] = None
            if self.clip_samples:
                chosen["clip_sample_data"] = 0.0
            return workspace, workspace.model(self.measurement, validate=False, **chosen)
