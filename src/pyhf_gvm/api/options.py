"""The keywords that the public functions share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TypedDict

from pyhf_gvm.formats.files import StrPath


class FitOptions(TypedDict, total=False):
    """What to fit, and how.

    Attributes:
        init_pars: the initial values, in the model's order, as in pyhf.
        par_bounds: a (low, high) pair for each parameter, as in pyhf.
        fixed_params: for each parameter, whether it stays at its initial value, as in pyhf.
        fix: values to fix by name or pattern, as in ``{"JES": 0}``. The value ``"best"`` is that of
            the best fit, and ``{"*": "best"}`` holds every constrained parameter there.
        bounds: bounds by name or pattern, as in ``{"mu*": (-5, 5)}``.
        poi: other parameters of interest: a name, a pattern, or several of those.
        derive: formulas by name, as in ``{"ratio": "mu1/mu0"}``. Such a quantity can be tested
            wherever a parameter can.
        optimizer: ``"newton"`` (the default; ``"compiled"`` means the same) or ``"minuit"``.
        asimov: replace all data by the nominal prediction at this value of every parameter of
            interest; or at values by name or pattern, as in ``{"mu*": 1, "JES": 0.5}``.
        blind: patterns of channels whose data are replaced by the prediction at signal strength 0,
            or at ``asimov``, from a fit to the other channels.
        mask: patterns of channels, or of a combination's measurements, to leave out.
        gaussian: take every ε as 0, for comparison.
    """

    init_pars: Sequence[float] | None
    par_bounds: Sequence[Sequence[float]] | None
    fixed_params: Sequence[bool] | None
    fix: Mapping[str, float | str] | None
    bounds: Mapping[str, Sequence[float]] | None
    poi: str | Sequence[str] | None
    derive: Mapping[str, str] | None
    optimizer: str
    asimov: float | Mapping[str, float] | None
    blind: str | Sequence[str] | None
    mask: str | Sequence[str] | None
    gaussian: bool


class ToyOptions(FitOptions, total=False):
    """Also how many toys are drawn, and where the work runs.

    Attributes:
        ntoys: the number of toys for each hypothesis; 2000 by default.
        seed: fixes the toys, whatever the workers. By default one is drawn, and reported.
        checkpoint: a file that keeps finished toys. Call again with it to resume.
        jobs: the number of local processes; 1 by default.
        scheduler: the address of a Dask scheduler, whose workers then do the work.
        executor: any ``concurrent.futures.Executor``, likewise.
    """

    ntoys: int
    seed: int | None
    checkpoint: StrPath | None
    jobs: int
    scheduler: str | None
    executor: Executor | None


class Options(ToyOptions, total=False):
    """Also how the statistic becomes a probability.

    Attributes:
        calctype: ``"asymptotics"`` (the default); ``"toybased"`` for the profile construction; or
            ``"auto"``, which is asymptotic where that is good to 0.1σ and else uses toys.
        precision: the Monte Carlo error wanted, in σ of the tail probability. Toys go on until it
            is met, in place of ``ntoys``, and reach about 8σ. With ``"auto"`` it is 0.05.
        correction: of the asymptotic statistic: ``"bartlett"`` (the default), ``"bartlett-mc"``
            for a factor from toys, ``"rstar"``, or ``"none"``.
    """

    calctype: str
    precision: float | None
    correction: str
