"""The rate of toys, beside pyhf's ``qmu_tilde`` and on two processes."""

import numpy as np
import pyhf
from timing import header, row, timed

import pyhf_gvm


def our_toys(workspace, ntoys, **options):
    """The time for one q̃, in a whole toy CLs: half of its toys have signal, half have none."""
    model = workspace.model()
    data = workspace.data(model)
    seconds, result = timed(
        lambda: pyhf_gvm.hypotest(
            1.0, data, model, calctype="toybased", ntoys=ntoys, seed=1, **options
        ),
        budget=3,
        warm=False,
    )
    return seconds / (2 * ntoys), result


def pyhf_toys(workspace, backend, count):
    """The time for one q̃ on Gaussian toys, and how many of its values agree with ours."""
    model = workspace.model()
    data, config = workspace.data(model), model.config
    np.random.seed(1)  # noqa: NPY002 (pyhf draws from the global state)
    truths = [pyhf_gvm.fit(data, model, fix={config.poi_name: mu}).parameters for mu in (0, 1)]
    toys = np.concatenate([model.make_pdf(x).sample((count // 2,)) for x in truths])
    ours = [pyhf_gvm.hypotest(1.0, toy, model).statistic for toy in toys]
    pyhf.set_backend(backend)
    settings = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()

    def statistic(toy):
        try:
            return float(pyhf.infer.test_statistics.qmu_tilde(1.0, toy, model, *settings))
        except pyhf.exceptions.FailedMinimization:
            return np.nan

    statistic(toys[0])
    times, values = np.array(
        [timed(lambda t=t: statistic(t), budget=0, warm=False) for t in toys]
    ).T
    pyhf.set_backend("numpy")
    agree = np.abs(values - ours) < 0.01
    return times[agree].mean(), f"{agree.sum()} of {len(toys)}"


def two_bins():
    model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    return pyhf_gvm.Workspace.build(model, [51, 48, *model.config.auxdata])


def rates(sbottom):
    header("Toys at ε = 0.3", "Ours [q̃/s]", "Peer", "Peer [q̃/s]", "Peer's toys that agree", "Ratio")
    for name, workspace, rule, backend, ntoys in (
        ("atlas_sbottom_A", pyhf_gvm.Workspace.read(sbottom), "*", "jax", 1000),
        ("pyhf's two bins", two_bins(), "shapesys/*", "numpy", 10_000),
    ):
        uncertain = workspace.with_epsilon({rule: 0.3})
        ours = our_toys(uncertain, ntoys)[0]
        peer, agree = pyhf_toys(workspace, backend, 100)
        row(
            name,
            f"{1 / ours:.0f}",
            f"pyhf, {backend}",
            f"{1 / peer:.1f}",
            agree,
            f"{peer / ours:.0f}",
        )


def processes(sbottom):
    workspace = pyhf_gvm.Workspace.read(sbottom).with_epsilon({"*": 0.3})
    (one, first), (two, second) = (our_toys(workspace, 50_000, jobs=jobs) for jobs in (1, 2))
    header("100,000 toys of atlas_sbottom_A", "One process [q̃/s]", "Two [q̃/s]", "Ratio")
    ratio = f"{one / two:.2f}" if first == second else "results differ"
    row("start-up included", f"{1 / one:.0f}", f"{1 / two:.0f}", ratio)
