"""The public description of an average or a curve fit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_gvm.combinations.gaussian_problem import gaussian_problem
from pyhf_gvm.documents import input_warnings, schema
from pyhf_gvm.documents.correlations import undecided
from pyhf_gvm.documents.measurements import Measurements, apply_rules, checked, numbered
from pyhf_gvm.documents.rules import Rules, parse_rules
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.formats import files, recognition
from pyhf_gvm.formats.tables.sheet import Translated
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results import Measurement, Notice
from pyhf_gvm.results.base import with_warnings


class Combination(PickledByName):
    """Gaussian measurements of a constant, or of a curve, with errors on their systematic errors.

    The likelihood is that of Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 16.

    Args:
        values: the measurements.
        stat: their statistical errors.
        syst: for each a systematic error that is a source of its own.
        epsilon: the error on each ``syst``.
        covariance: the statistical covariance, in place of ``stat``.
        sources: mappings with ``name``, ``shifts``, and optionally ``correlation`` (``"full"``,
            ``"none"`` or a matrix), ``epsilon`` and ``variance`` (``"shared"``, ``"independent"``).
        names: of the measurements.
        x: the place of each measurement along a curve.
        degree: fit a polynomial in ``x`` with coefficients c0, c1, … in place of one value, mu.
        mean: fit the function ``mean(x, *parameters)``.
        parameters: the names of its parameters, with their initial values.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> round(pyhf_gvm.interval(five).best_fit, 2)
        10.75
    """

    def __init__(
        self,
        values: Sequence[float],
        stat: float | Sequence[float] | None = None,
        *,
        syst: float | Sequence[float] | None = None,
        epsilon: float | Sequence[float] | None = None,
        covariance: Any = None,
        sources: Sequence[Mapping[str, Any]] = (),
        names: Sequence[str] | None = None,
        x: Sequence[float] | None = None,
        degree: int = 0,
        mean: Callable[..., Array] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        columns = {
            "name": names,
            "value": values,
            "stat": stat,
            "syst": syst,
            "epsilon": epsilon,
            "x": x,
        }
        columns = schema.plain_copy({key: c for key, c in columns.items() if c is not None})
        if not isinstance(columns.get("value"), list):
            raise InputError(
                "values must be a list of numbers. To load a file, use Combination.read."
            )
        entries: list[Spec] = [{} for _ in columns["value"]]
        for key, column in columns.items():
            cells = column if isinstance(column, list) else [column] * len(entries)
            if len(cells) != len(entries):
                raise InputError(
                    f"'{key}' has {len(cells)} entries for {len(entries)} values. Give one each."
                )
            for entry, cell in zip(entries, cells, strict=True):
                entry[key] = cell
        given = {"covariance": covariance, "sources": sources or None, "degree": degree or None}
        spec = {"measurements": entries} | {k: v for k, v in given.items() if v is not None}
        self._set(spec, mean, parameters)

    def _set(self, spec: Any, mean: Any, parameters: Mapping[str, float] | None) -> None:
        self._unit: str | None = None
        self._notices: tuple[Notice, ...] = ()
        if isinstance(spec, Translated):
            if spec.undecided:
                raise undecided(spec.undecided)
            self._unit, self._notices = spec.unit, with_warnings((), spec.warnings)
        self._spec = schema.plain_copy(spec)
        self._data = checked(self._spec)
        if (mean is None) != (not parameters) or (mean and self._spec.get("degree")):
            raise InputError("Give either degree, or mean together with its initial parameters.")
        self._mean, self._parameters = mean, dict(parameters or {})
        self._aliases = numbered(self._data.names)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_data"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What follows from the specification is worked out anew."""
        self._set(state["_spec"], state["_mean"], state["_parameters"])
        vars(self).update(state | {"_data": self._data})

    @classmethod
    def from_dict(
        cls,
        spec: Mapping[str, Any],
        *,
        mean: Callable[..., Array] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> Combination:
        """From the content of a file in our own format."""
        if recognition.is_workspace(spec):
            raise InputError("this is a workspace, not a combination. Use 'fit' or 'interval'.")
        combination = cls.__new__(cls)
        combination._set(spec, mean, parameters)
        return combination

    @classmethod
    def read(
        cls, path: files.StrPath, correlations: Mapping[str, str | float] | None = None
    ) -> Combination:
        """From our JSON or YAML, the YAML of the GVM-Combinations toolkit, or a table.

        ``correlations`` are by source, as in ``{"JES": "full", "theory": 0.5}``.
        """
        with blaming(path), input_warnings.collecting() as found:
            return warned(cls.from_dict(recognition.read_any(path, correlations)), found)

    def to_dict(self) -> Spec:
        """The data in our own format. A ``mean`` function and a unit are no part of it."""
        return {"version": schema.VERSION, **schema.plain_copy(self._spec)}

    def with_epsilon(self, rules: Rules) -> Combination:
        """A copy with ε set by rules on the names of the sources. Later ones win."""
        spec = self.to_dict()
        apply_rules(spec, parse_rules(rules))
        return self._with(spec)

    def _with(self, spec: Spec) -> Combination:
        changed = self.from_dict(spec, mean=self._mean, parameters=self._parameters)
        changed._unit, changed._notices = self._unit, self._notices
        changed._aliases = self._aliases  # a masked measurement keeps its number
        return changed

    @property
    def sources(self) -> tuple[str, ...]:
        return tuple(source.name for source in self._data.sources)

    def __repr__(self) -> str:
        return f"<Combination of {len(self._data.names)} measurements, {len(self.sources)} sources>"


def warned(combination: Combination, found: Iterable[tuple[str, str]]) -> Combination:
    """The same object, with these warnings from reading it."""
    combination._notices = with_warnings(combination._notices, found)
    return combination


def measurements_of(combination: Combination) -> Measurements:
    return combination._data


def aliases_of(combination: Combination) -> dict[str, str]:
    """``y1``, ``y2``, … with the measurements that they stand for."""
    return combination._aliases


def problem_of(
    combination: Combination,
    explicit: Collection[str] = (),
    averages: Mapping[str, Collection[str]] | None = None,
) -> Problem:
    degree = int(combination._spec.get("degree", 0))
    mean, initial, aliases = combination._mean, combination._parameters, aliases_of(combination)
    problem = gaussian_problem(
        combination._data, degree, mean, initial, explicit, aliases, averages
    )
    return replace(problem, notices=(*combination._notices, *problem.notices))


def described(combination: Combination, fitted: Array) -> dict[str, Any]:
    """The inputs with their errors, and the curve at the ``fitted`` parameters if there is one."""
    data, degree = combination._data, int(combination._spec.get("degree", 0))
    stat = np.diag(data.covariance)
    total = stat.copy()
    for source in data.sources:
        total[source.shifted] += source.shifts**2
    is_curve = bool(degree or combination._mean)
    x = data.x if data.x is not None or not is_curve else np.arange(len(stat), dtype=float)
    places = [None] * len(stat) if x is None else x.tolist()
    columns = data.values.tolist(), np.sqrt(stat).tolist(), np.sqrt(total).tolist()
    curve = None
    if is_curve and x is not None:
        if combination._mean is None:
            grid = np.linspace(x.min(), x.max(), 101)
            y = np.polynomial.polynomial.polyval(grid, fitted[: degree + 1])
        else:
            # A user's function may be defined at the measurements only.
            y = np.broadcast_to(
                combination._mean(x, *fitted[: len(combination._parameters)]), x.shape
            )
            grid, y = np.sort(x), y[np.argsort(x)]
        curve = tuple(zip(grid.tolist(), y.tolist(), strict=True))
    return {
        "measurements": tuple(map(Measurement, data.names, *columns, places)),
        "curve": curve,
        "unit": combination._unit,
    }
