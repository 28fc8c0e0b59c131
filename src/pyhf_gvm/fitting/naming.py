"""From the names and the patterns that a user gives to the parameters and quantities meant."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from pyhf_gvm.documents.patterns import select, split_at_commas
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array


def _matches(problem: Problem, pattern: str) -> list[int]:
    """A name may be that of a set of per-bin parameters, or of one of the model's groups."""
    places = {name: index for index, name in enumerate(problem.names)}
    every = range(len(problem.names))
    members = {name: [index] for name, index in places.items()}
    members |= {name: list(every[where]) for name, where in problem.sets.items()}
    names = select(pattern, members, problem.aliases)
    if pattern in problem.groups and pattern not in members:
        names = [name for name in problem.groups[pattern] if name in members]
    return sorted({index for name in names for index in members[name]})


def _no_match(problem: Problem, pattern: str) -> InputError:
    hint = suggestion(pattern, [*problem.names, *problem.quantities])
    if re.search(r"[*?]", pattern):
        return InputError(f"'{pattern}' matches no parameter. {hint}")
    return InputError(f"There is no parameter '{pattern}'. {hint}")


def indices_of(problem: Problem, pattern: str) -> Array:
    """Those of all the parameters that one name or pattern reaches."""
    if pattern in problem.quantities:
        raise InputError(
            f"'{pattern}' is a derived quantity, and only parameters can be set. To test a value "
            f"of it, use 'compatibility --at {pattern}=VALUE'."
        )
    if not (indices := _matches(problem, pattern)):
        raise _no_match(problem, pattern)
    return np.array(indices)


def free_indices_of(problem: Problem, pattern: str) -> Array:
    """The free ones among those, if there are any. So 'mu*' leaves out the muon systematics."""
    indices = indices_of(problem, pattern)
    return indices[problem.free[indices]] if problem.free[indices].any() else indices


def _by_number(name: str) -> list[tuple[str, int]]:
    """A key by which mu2 comes before mu10."""
    return [
        (text, int(digits or -1)) for text, digits in re.findall(r"([^0-9]*)([0-9]{0,9})", name)
    ]


def _named_by(problem: Problem, pattern: str) -> list[str]:
    if pattern in problem.quantities:
        return [pattern]
    derived = [] if pattern in problem.names else select(pattern, problem.quantities)
    if indices := _matches(problem, pattern):
        is_meant = not derived or problem.free[indices].any()
        indices = free_indices_of(problem, pattern).tolist() * bool(is_meant)
    if derived or indices:
        return [*sorted((problem.names[index] for index in indices), key=_by_number), *derived]
    raise _no_match(problem, pattern)


def quantities_named(problem: Problem, patterns: Iterable[str]) -> list[str]:
    """The parameters and derived quantities to test or to measure, in the order of the patterns."""
    patterns = split_at_commas(patterns, {*problem.names, *problem.sets, *problem.quantities})
    return list(dict.fromkeys(name for own in patterns for name in _named_by(problem, own)))
