"""Yields and correlations against cabinetry; the breakdown against shifted fits and BLUE."""

import cabinetry
import numpy as np
import pyhf
import pytest
from support import EXAMPLE, built, codes, example, modifier, normsys, sample, signal, workspace

import pyhf_gvm


@pytest.fixture(scope="module")
def plain():
    space = pyhf_gvm.Workspace(example()).without_epsilon()
    return space.data(space.model()), space.model()


@pytest.fixture(scope="module")
def by_cabinetry(plain):
    data, model = plain
    # Minuit's transformation of bounds at ±5 would make every error 0.7% too small.
    wide = [(-100, 100)] * model.config.npars
    try:
        return cabinetry.fit.fit(model, data, par_bounds=wide, strategy=2, tolerance=1e-4)
    finally:
        pyhf.set_backend("numpy", "scipy")


@pytest.mark.parametrize("stage", ["prefit", "postfit"])
def test_yields_and_their_uncertainties_are_cabinetrys(plain, by_cabinetry, stage, engine):
    data, model = plain
    # With small steps, its differences are the derivatives that we propagate after the fit.
    step = 1e-3 if stage == "postfit" else 1.0
    fit = by_cabinetry._replace(uncertainty=step * by_cabinetry.uncertainty) if step < 1 else None
    theirs = cabinetry.model_utils.prediction(model, fit_results=fit)
    close = {"rel": 3e-3} if fit else {"rel": 1e-9}
    for index, channel in enumerate(pyhf_gvm.yields(data, model).channels):
        assert channel.name == model.config.channels[index]
        ours, rows = getattr(channel, stage), [*model.config.samples, "total"]
        yields = [*theirs.model_yields[index], np.sum(theirs.model_yields[index], axis=0)]
        for entry in [*ours.samples, ours.total]:
            row = rows.index(entry.name)
            assert entry.yields == pytest.approx(yields[row], **close)
            errors = np.divide(theirs.total_stdev_model_bins[index][row], step)
            assert entry.uncertainties == pytest.approx(errors, **close)
            error = theirs.total_stdev_model_channels[index][row] / step
            assert entry.sum_uncertainty == pytest.approx(error, **close)


def test_correlations_are_cabinetrys(plain, by_cabinetry):
    ours = pyhf_gvm.fit(*plain, correlations=True).correlations
    assert list(ours.parameters) == by_cabinetry.labels
    assert np.array(ours.matrix) == pytest.approx(by_cabinetry.corr_mat, abs=2e-3)


def test_yields_of_a_model_with_a_flat_direction_have_poisson_errors():
    twins = [sample(name, [20], modifier(name, "normfactor")) for name in ("mu", "k")]
    result = pyhf_gvm.yields(*built(workspace([49], *twins)))
    assert "undetermined" in codes(result)
    assert result.channels[0].postfit.total.uncertainties == pytest.approx([7], rel=1e-2)


def test_a_part_is_the_shift_of_the_fit_when_the_auxiliary_value_moves(plain):
    data, model = plain
    result = pyhf_gvm.breakdown(data, model, groups={"jets": "JE?", "b": ["btag"]})
    parts = {group.name: group for group in result.groups}
    assert list(parts) == ["data statistics", "jets", "b", "MC statistics", "other systematics"]
    assert np.hypot.reduce([g.uncertainty for g in result.groups]) == pytest.approx(result.total)
    best = pyhf_gvm.fit(data, model)
    assert result.total == best.uncertainties["mu"][0]

    def shift(name):
        order = model.config.auxdata_order
        before = sum(model.config.param_set(n).n_parameters for n in order[: order.index(name)])
        step = 0.02 * (np.arange(len(data)) == model.config.nmaindata + before)
        up, down = (pyhf_gvm.fit(data + s, model).mle_parameters["mu"][0] for s in (step, -step))
        return (up - down) / 0.04

    assert parts["jets"].uncertainty == pytest.approx(np.hypot(shift("JES"), shift("JER")), 5e-3)
    held = {name: best.mle_parameters[name][0] for name in ("JES", "JER")}
    smaller = pyhf_gvm.fit(data, model, fix=held).uncertainties["mu"][0]
    assert parts["jets"].impact == pytest.approx(np.sqrt(result.total**2 - smaller**2), rel=1e-3)


def test_the_breakdown_of_an_average_is_that_of_blue():
    stat, shifts = np.array([1.0, 2.0]), np.array([1.5, 0.5])
    two = pyhf_gvm.Combination([10, 12], stat=stat, sources=[{"name": "JES", "shifts": shifts}])
    weights = np.linalg.solve(np.diag(stat**2) + np.outer(shifts, shifts), [1, 1])
    weights /= weights.sum()
    found = [group.uncertainty for group in pyhf_gvm.breakdown(two).groups]
    assert found == pytest.approx([np.linalg.norm(weights * stat), abs(weights @ shifts)])


@pytest.mark.parametrize("epsilon", [0, 0.6])
def test_the_parts_add_up_with_a_far_pull_and_a_correlated_group(epsilon):
    background = sample(
        "background", [400, 100], normsys("a", 1.05), normsys("b", 1.03), normsys("c", 1.02)
    )
    group = {"name": "ab", "parameters": ["a", "b"], "epsilon": epsilon}
    group["correlation"] = [[1, 0.6], [0.6, 1]]
    spec = workspace([600, 190], signal([0, 30]), background, epsilon_groups=[group])
    result = pyhf_gvm.breakdown(*built(spec), groups={"ab": "ab"})
    sizes = [group.uncertainty for group in result.groups]
    assert min(sizes) > 0
    assert np.hypot.reduce(sizes) == pytest.approx(result.total)


def test_the_breakdown_of_a_deficit_and_its_refusals(command):
    spec = workspace([40], signal([10]), sample("background", [50], normsys("a", 1.1)))
    result = pyhf_gvm.breakdown(*built(spec))
    assert result.best_fit == pytest.approx(-1, abs=1e-4)
    assert result.groups[0].uncertainty == pytest.approx(np.sqrt(40) / 10, rel=1e-4)
    assert "matches no source" in command.refusal("breakdown", EXAMPLE, "--group", "a=jes")
    assert "NAME=PATTERN" in command.refusal("breakdown", EXAMPLE, "--group", "JES")
    groups = command.json("breakdown", EXAMPLE, "--group", "a=JES", "--group", "a=staterror_SR")
    assert len(groups["groups"][1]["sources"]) == 5


def test_a_breakdown_with_no_events_stays_physical_and_says_that_it_is_rough():
    spec = workspace([0], signal([2]), sample("background", [0.5], normsys("a", 1.3)))
    result = pyhf_gvm.breakdown(*built(spec))
    assert result.best_fit == 0
    assert {"few-events", "at-bound"} <= codes(result)
