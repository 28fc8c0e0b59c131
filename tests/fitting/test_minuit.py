"""Minuit, the last resort of a fit."""

import pytest
from iminuit import Minuit
from support import built, histosys, sample, signal, workspace

import pyhf_gvm


def on_an_edge(count):
    """Pulls of −10 / count empty the first bin, where MIGRAD fails."""
    shifts = [histosys(f"h{i}", [11, 5], [9, 5]) for i in range(count)]
    return workspace([0, 10], signal([0, 5]), sample("b", [10, 5], *shifts))


@pytest.mark.usefixtures("engine")
def test_a_large_model_does_without_the_simplex_which_leaks_memory(monkeypatch):
    monkeypatch.delattr("iminuit.minuit.MnSimplex")
    fitted = pyhf_gvm.fit(*built(on_an_edge(40)), optimizer="minuit").mle_parameters
    assert [*fitted["h0"], *fitted["mu"]] == pytest.approx([-0.25, 1], abs=1e-4)


def test_it_is_silent_while_it_runs_for_us(monkeypatch):
    """From level 0 upwards it prints its errors to the standard output, where the JSON goes."""
    levels, run = [], Minuit.migrad

    def watched(minuit, *arguments, **options):
        levels.append(minuit.print_level)
        return run(minuit, *arguments, **options)

    monkeypatch.setattr(Minuit, "migrad", watched)
    # The level is one for all fits, and an earlier test's cabinetry may have raised it.
    Minuit(lambda x: x * x, x=1).print_level = 0
    pyhf_gvm.fit(*built(on_an_edge(2)), optimizer="minuit")
    assert set(levels) == {-1}
    assert Minuit(lambda x: x * x, x=1).print_level == 0
