"""Limits and CLs from one pool of toys: against exact sums, and against toys that share nothing."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import (
    built,
    example,
    generated,
    modifier,
    normsys,
    published,
    realdata,
    reference,
    sample,
    signal,
    signal_points,
    workspace,
)

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys.checks import exact_quantiles, spot_checks
from pyhf_gvm.calibration.toys.checks.choosing import Band, CrossingChances, Tail
from pyhf_gvm.calibration.toys.running import supply
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tails.importance_sampling import SamplingDensity, in_a_tail
from pyhf_gvm.calibration.toys.tails.pool import Pool
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.reporting.changes import Quantity, change

ROUGH = {"precision": 0.1, "seed": 1}


def counting(observed, background, *modifiers):
    settings = [{"name": "mu", "bounds": [[0, 100]]}]
    samples = signal([1.0]), sample("b", [background], *modifiers)
    return workspace([observed], *samples, parameters=settings)


def six(result):
    return (
        np.array([result.limit_obs, *result.limit_exp]),
        np.array([result.limit_obs_error, *result.limit_exp_error]),
    )


def exact_cls(count, background, strength):
    return stats.poisson.cdf(count, background + strength) / stats.poisson.cdf(count, background)


def exact_limit(count, background):
    return optimize.brentq(lambda s: exact_cls(count, background, s) - 0.05, 0, 100)


# No band of these backgrounds is a close call between two counts.
@pytest.mark.parametrize(("observed", "background"), [(n, (0.5, 3.1)[n % 2]) for n in range(11)])
def test_counting_experiments_against_an_exact_sum(observed, background):
    result = pyhf_gvm.upper_limit(*built(counting(observed, background)), calctype="auto", seed=1)
    counts = [observed, *stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), background)]
    limits, errors = six(result)
    assert (np.abs(limits - [exact_limit(n, background) for n in counts]) < 3 * errors).all()
    assert (errors < 0.1 * limits).all()
    curve = result.curve
    for value, cls, error in zip(curve.values, curve.cls_obs, curve.cls_obs_error, strict=True):
        if error and value > observed - background + 1:  # below the best fit, q̃ is 0
            assert cls == pytest.approx(exact_cls(observed, background, value), abs=4 * error)


def test_weights_turn_one_hypothesis_into_another():
    with running(*built(generated(1), {"*": 0.3}), {}) as run:
        problem = run.problem
        variances = problem.data.variance[0]
        drawn = GeneratingValues(problem.start, variances)
        wider = variances * np.where(problem.data.epsilon[0] > 0, 1.1, 1.0)
        other = GeneratingValues(problem.task.clip(problem.start + 0.01), wider)
        seed = np.random.SeedSequence(0)
        toys, wanted = (ToysFromNormals(own, problem).drawn(seed, 20_000) for own in (drawn, other))
        weights = np.exp(other.log_density(problem, toys) - drawn.log_density(problem, toys))
    assert weights.mean() == pytest.approx(1, abs=3 * stats.sem(weights))
    assert weights.std() > 0.3
    weighted, direct = weights[:, None] * np.column_stack(toys[:3]), np.column_stack(wanted[:3])
    errors = np.hypot(stats.sem(weighted), stats.sem(direct))
    assert (np.abs(weighted.mean(axis=0) - direct.mean(axis=0)) <= 4 * errors).all()


def at_strength(problem, strength):
    return GeneratingValues(np.array([[strength]]), problem.data.variance[0])


def test_importance_sampling_fills_a_small_tail_and_leaves_it_its_weight():
    with running(*built(counting(100, 100.0)), ROUGH) as run:
        problem, pool = run.problem, Pool(run.method.toys, run.problem)
        hypothesis = at_strength(problem, 30.0)
        # That of 95 events, which are 3σ short of the 130 that are expected.
        statistic = 2 * (30 - 95 * np.log(130 / 100))
        found = in_a_tail(problem, hypothesis, at_strength(problem, 0.0), statistic)
        assert found.yields[0, 0] == pytest.approx(95, abs=1)
        first = pool.grow("signal", hypothesis, 200)
        pool.grow("sampled", found, 400)
        counts = pool.joined("counts", lambda chunk: pool.data(chunk).observed[:, 0])
        in_the_tail = pool.weights(hypothesis, pool.chunks) * (counts <= 95)
        assert in_the_tail.sum() == pytest.approx(stats.poisson.cdf(95, 130), rel=0.25)
        # A part of the pool is weighted as if the rest were not there.
        assert pool.weights(hypothesis, first) == pytest.approx([1 / 200] * 200 + [0] * 400)
        # To halve the variance of the tail, twice the sampled toys do, and no others.
        wanted = pool.plan(in_the_tail**2, pool.chunks, 2.0)
        assert wanted == pytest.approx({"signal": 0, "sampled": 400}, abs=25)


def test_streams_that_differ_only_in_their_yields_have_densities_of_their_own():
    with running(*built(counting(100, 100.0)), ROUGH) as run:
        pool, background = Pool(run.method.toys, run.problem), at_strength(run.problem, 0.0)
        for events in (90.0, 110.0):
            pool.grow(
                f"{events}", SamplingDensity(*vars(background).values(), np.array([[events]])), 400
            )
        counts = pool.joined("counts", lambda chunk: pool.data(chunk).observed[:, 0])
        mixture = 400 * (stats.poisson.pmf(counts, 90) + stats.poisson.pmf(counts, 110))
        wanted = stats.poisson.pmf(counts, 100) / mixture
        assert pool.weights(background, pool.chunks) == pytest.approx(wanted)


def test_a_few_stuck_toys_at_a_quantile_do_not_move_it():
    with running(*built(counting(1e4, 1e4)), ROUGH) as run:
        pool = Pool(run.method.toys, run.problem)
        pool.grow("background", at_strength(run.problem, 0.0), 1000)
        counts = pool.joined("counts", lambda chunk: pool.data(chunk).observed[:, 0])
        statistic = LikelihoodRatio(Hypothesis((0,), (100.0,)), upper=True)
        # For a deficit, q̃ is a straight line in the count.
        local = np.maximum(2 * (100 - counts * np.log(1.01)), 0.0)
        threshold = 2 * (100 - 9900.5 * np.log(1.01))
        local[np.flatnonzero(counts > 9990)[:2]] = threshold
        tail = Tail(statistic, local, np.full(1000, 1e-3), threshold, None)
        [found] = spot_checks.SpotChecks(pool).with_exact_thresholds([tail], [0.0])
    assert found.exact_threshold == pytest.approx(threshold, abs=0.01)


def test_a_band_keeps_its_share_if_the_exact_statistics_scatter():
    # Normal roots with a normal scatter: the quantile moves out, though the median toy stays.
    roots = 5.0 + stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    band = Band(np.full(20_000, 1 / 20_000), stats.norm.sf(2), 2.0)
    tail = Tail(None, roots**2, band.weights, 7.0**2, None, band=band)
    toys = exact_quantiles.nearest_toys(tail, 240)
    scatter = 0.5 * stats.norm.ppf((np.arange(240) + 0.5) / 240)
    found = exact_quantiles.with_exact_threshold(tail, toys, (roots[toys] + scatter) ** 2)
    assert np.sqrt(found.exact_threshold) == pytest.approx(5 + 2 * np.hypot(1, 0.5), abs=0.01)
    few = exact_quantiles.with_exact_threshold(
        tail, toys[24::48], (roots[toys] + scatter)[24::48] ** 2
    )
    assert exact_quantiles.is_in_doubt(few, 0.1**2)
    alike = exact_quantiles.with_exact_threshold(tail, toys, (roots[toys] + 0.1) ** 2)
    assert alike.exact_threshold == pytest.approx(7.1**2)
    assert not exact_quantiles.is_in_doubt(alike, 0.1**2)


@pytest.mark.parametrize(
    ("value", "level", "asked", "is_settled"),
    [
        (6.0, 4.0, 5.0, True),
        (6.0, 4.0, 7.0, False),  # a search of the free fit could raise it
        (3.0, 4.0, 3.5, True),
        (3.0, 4.0, 2.0, False),  # one of the held fit could lower it
        (3.0, 4.0, None, False),
        (0.0, None, 2.0, True),
    ],
)
def test_a_check_serves_other_levels_on_the_same_side(value, level, asked, is_settled):
    found = spot_checks.known_value([spot_checks.Check(value, level)], asked)
    assert found == (value if is_settled else None)


def test_checks_remove_any_bias_of_the_local_fits():
    rng = np.random.default_rng(0)
    exact = rng.chisquare(1, 4000)
    local = exact + 6.0 * (rng.random(4000) < 0.03)  # stuck fits
    tail = Tail(None, local, np.full(4000, 1 / 4000), 4.0, 4.0)
    wanted, pulls = (exact >= 4.0).mean(), []
    assert tail.is_beyond.mean() > 1.5 * wanted
    for _ in range(200):
        learnt = CrossingChances()
        chances = learnt.probabilities(tail, 1e-7)
        picked = np.flatnonzero(rng.random(4000) < chances)
        found = learnt.correction(tail, chances, picked, exact[picked])
        pulls.append((tail.is_beyond.mean() + found.shift - wanted) / np.sqrt(found.variance))
    assert len(picked) < 400
    assert abs(np.mean(pulls)) < 0.3
    assert 0.6 < np.std(pulls) < 1.3


@pytest.mark.parametrize(
    ("constraint", "is_pooled"),
    [
        (normsys("s", 1.4, epsilon=0.6), True),
        (modifier("s", "shapesys", [2.0], epsilon=0.4), False),  # it has no density
    ],
)
def test_limits_agree_with_plain_toys(constraint, is_pooled):
    arguments = built(counting(8, 5.0, constraint))
    result = pyhf_gvm.upper_limit(*arguments, only="observed", **ROUGH)
    assert (result.deviations is not None) == is_pooled
    plain = pyhf_gvm.hypotest(result.limit_obs, *arguments, calctype="toybased", ntoys=4000, seed=2)
    slope = 0.05 * 0.45  # of CLs for each event
    error = np.hypot(plain.cls_obs_error, slope * result.limit_obs_error)
    assert plain.cls_obs == pytest.approx(0.05, abs=3 * error)
    pooled = pyhf_gvm.hypotest(result.limit_obs, *arguments, **ROUGH)
    error = np.hypot(plain.cls_obs_error, pooled.cls_obs_error)
    assert pooled.cls_obs == pytest.approx(plain.cls_obs, abs=3 * error)


def test_workers_and_checkpoints_change_nothing(tmp_path, monkeypatch):
    arguments, path = built(example(), {"*": 0.4}), tmp_path / "toys"
    first = pyhf_gvm.upper_limit(*arguments, **ROUGH)
    assert pyhf_gvm.upper_limit(*arguments, jobs=2, checkpoint=path, **ROUGH) == first
    lines = path.read_bytes().splitlines(keepends=True)
    half = len(lines) // 2
    path.write_bytes(b"".join(lines[:half]))
    calls, real = [], supply.run_chunk
    monkeypatch.setattr(supply, "run_chunk", lambda *given: calls.append(1) or real(*given))
    assert pyhf_gvm.upper_limit(*arguments, checkpoint=path, precision=0.1) == first
    assert len(calls) == sum(b'"values"' in line for line in lines[half:]) > 1


def test_a_difference_is_more_precise_than_its_terms_and_says_so():
    models = [built(counting(40, 35.0, normsys("s", 1.15, epsilon=e))) for e in (0.3, 0)]
    pairs = [
        [pyhf_gvm.upper_limit(*own, only="observed", precision=0.1, seed=seed) for own in models]
        for seed in range(12)
    ]
    changes, errors = np.transpose([change(Quantity("limit_obs"), *pair) for pair in pairs])
    apart = np.mean([np.hypot(*(own.limit_obs_error for own in pair)) for pair in pairs])
    assert changes.std(ddof=1) < 1.5 * errors.mean()
    assert errors.mean() < 0.85 * apart


def test_a_grid_has_the_contours_of_its_calibrated_limits():
    spec = counting(0, 0.5)
    background, patchset = pyhf_gvm.Workspace(spec), signal_points(spec, [1, 2, 2.5, 3.5, 5])
    found = pyhf_gvm.signal_grid(background, patchset, quantity="limit", calctype="auto", seed=1)
    analytic = pyhf_gvm.signal_grid(background, patchset, quantity="limit")
    assert np.ravel(found.contours["observed"]) == pytest.approx(-np.log(0.05), abs=0.25)
    assert np.ravel(analytic.contours["observed"]) < 2.5


@realdata
@pytest.mark.parametrize(
    "row",
    [
        r
        for r in reference("toy_limits.json")
        if "eRJR" not in r["workspace"] and r["epsilon"] < 0.6
    ],
    ids=lambda row: row["workspace"],
)
@pytest.mark.long
def test_published_searches_against_toys_that_share_nothing(row):
    """``scripts/pool_study.py`` has the slow rows too."""
    arguments = published(row["workspace"].removeprefix("workspaces/"), row["epsilon"])
    limits, errors = six(pyhf_gvm.upper_limit(*arguments, calctype="auto", seed=1))
    wanted = [row["limit_obs"], *row["limit_exp"]]
    errors = np.hypot(errors, [row["limit_obs_error"], *row["limit_exp_error"]])
    assert (np.abs(limits - wanted) < 3 * errors).all()


def test_a_far_point_of_a_grid_gets_only_the_toys_for_its_side():
    spec, strengths = counting(100, 100.0), [1, 20, 35]
    grid = pyhf_gvm.signal_grid(
        pyhf_gvm.Workspace(spec),
        signal_points(spec, strengths),
        quantity="cls",
        precision=0.03,
        seed=1,
    )
    far_below, near, far_above = (point.result for point in grid.points)
    alone = [pyhf_gvm.hypotest(s, *built(spec), precision=0.03, seed=1) for s in strengths]
    assert far_below.cls_obs - 3 * far_below.cls_obs_error > 0.05
    assert far_above.cls_obs + 3 * far_above.cls_obs_error < 0.05
    assert far_above.toys_in_all < 0.2 * alone[2].toys_in_all
    assert near.cls_obs == pytest.approx(exact_cls(100, 100, 20), abs=3 * near.cls_obs_error)
    assert near.cls_obs_error < 1.3 * alone[1].cls_obs_error


@pytest.mark.parametrize(("observed", "is_a_deficit"), [(1000, False), (15, True)])
def test_toys_are_drawn_towards_the_data_only_after_a_deficit(tmp_path, observed, is_a_deficit):
    """For a precise measurement they would be of no use, and their fits are slow."""
    spec, path = workspace([observed], signal([900.0]), sample("b", [100.0])), tmp_path / "toys"
    options = {"only": "observed", "precision": 0.3, "seed": 1, "checkpoint": path}
    pyhf_gvm.upper_limit(*built(spec), **options)
    assert ("towards the data" in path.read_text()) == is_a_deficit
