"""``calctype="auto"``: the analytic answer where it can be trusted to 0.1σ, and otherwise toys."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from pyhf_gvm.errors import GVMError
from pyhf_gvm.infer.run import Run
from pyhf_gvm.results import Result

T = TypeVar("T")
Answer = TypeVar("Answer", bound=Result)


@dataclass(frozen=True)
class Choice(Generic[T]):
    """An answer with the run that gave it, the analytic answer, and the doubts about that."""

    answer: T
    run: Run
    analytic: T | None  # if it exists
    doubts: list[str]


def chosen(run: Run, question: Callable[[Run], T]) -> Choice[T]:
    with run.analytic() as first:
        try:
            analytic = question(first)
        except GVMError:  # a fault of the input comes up again with the toys
            analytic = None
            first.doubt(["the asymptotic formulas do not apply"])
    if analytic is not None and not first.doubts():
        return Choice(analytic, first, analytic, [])
    with run.by_toys() as second:
        return Choice(question(second), second, analytic, first.doubts())


def answered(run: Run, question: Callable[[Run], Answer]) -> Answer:
    """The answer by the run's method. Under "auto" it says which that came to, and why."""
    if not run.method.chooses:
        return question(run)
    choice = chosen(run, question)
    run.notices = choice.run.notices
    reason = "No toys were needed: nothing suggests that the analytic answer is off by 0.1 sigma."
    if choice.doubts:
        reason = f"Toys were used because {'; '.join(choice.doubts)}."
    return replace(choice.answer, reason=reason, asymptotic=choice.analytic)
