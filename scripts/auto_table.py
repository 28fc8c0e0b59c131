"""Test --calctype auto and --precision, and print the tables of docs/validation.md.

    python scripts/auto_table.py DATA [--jobs N] [PART...]

DATA holds reference/tails.json, cases/ and workspaces/. The parts are:

    tails     the observed significance of each reference row, by "auto"
    closed    toys against closed forms
    declined  each significance and observed limit that "auto" leaves analytic, against toys
    intervals likewise for 1σ intervals, at ε = 0 and 0.1
    seeds     the scatter over 20 seeds against the quoted error
    analytic  the default CLs at the observed limit, against toys, where "auto" does not trust it
"""

import argparse
import json
import logging
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import stats

import pyhf_gvm
from pyhf_gvm.api.runs import running
from pyhf_gvm.infer.automatic import chosen
from pyhf_gvm.infer.exclusion import Exclusion
from pyhf_gvm.infer.interval import interval
from pyhf_gvm.infer.limit import observed_limit
from pyhf_gvm.infer.significance import observed_significance
from pyhf_gvm.numerics.distributions import ONE_SIGMA

CHECK = 0.03  # the precision of the toys that check an analytic answer
REACH = 8.0


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def model_of(path, epsilon):
    workspace = pyhf_gvm.Workspace.read(path).with_epsilon({"*": epsilon})
    model = workspace.model()
    return workspace.data(model), model


def name(path):
    return Path(path).name.split(".")[0]


def shown(estimate):
    return (
        f"> {estimate[0]:.1f}" if estimate[1] is None else f"{estimate[0]:.2f} ± {estimate[1]:.2f}"
    )


def by_auto(arguments, **options):
    with running(*arguments, {"calctype": "auto", **options}) as run:
        return chosen(run, observed_significance)


def references(data):
    return json.loads((data / "reference/tails.json").read_text())


def tails(data, options):
    for case in references(data):
        found = by_auto(model_of(data / case["workspace"], case["epsilon"]), seed=1, **options)
        toys = found.run.method.toys.drawn if found.doubts else 0
        wanted = shown((case["significance"], case["error"]))
        analytic = f"{found.analytic.value:.2f}"
        row(
            name(case["workspace"]),
            case["epsilon"],
            "Z",
            analytic,
            shown(found.answer),
            f"{toys:,}",
            wanted,
        )


def closed(_data, options):
    options = {"precision": 0.05, "seed": 1, **options}
    for epsilon in (0.2, 0.4, 0.6):
        for sigmas in (3, 4, 5):
            pull = stats.t.isf(stats.norm.sf(sigmas), 0.5 / epsilon**2)
            one = pyhf_gvm.Combination([pull], syst=1, epsilon=epsilon)
            result = pyhf_gvm.significance(one, **options)
            analytic = f"{pyhf_gvm.significance(one).significance:.2f}"
            found = shown((result.significance, result.significance_error))
            row("one measurement", epsilon, "Z", analytic, found, f"{result.ntoys:,}", sigmas)
    muon = pyhf_gvm.Combination.read(Path(__file__).parents[1] / "examples/muon_g2.yaml")
    for epsilon, wanted in ((0, 4.22), (0.3, 3.12), (0.6, 1.94)):
        tension = muon.with_epsilon({"theory": epsilon})
        result = pyhf_gvm.goodness_of_fit(tension, **options)
        analytic = f"{pyhf_gvm.goodness_of_fit(tension).significance:.2f}"
        found = shown((result.significance, result.significance_error))
        row("muon g−2", epsilon, "tension", analytic, found, f"{result.ntoys:,}", wanted)


def limit_by_toys(arguments, limit, precision, options):
    """The toy CLs at an analytic limit as a two-sided Z, which should be 1.96; and as it is."""
    with running(*arguments, {"precision": precision, "seed": 1, **options}) as run:
        [cls, *_] = run.method.cls(Exclusion(run, "qtilde", highest=np.inf), limit, [0])
    sigmas = stats.norm.isf(0.5 * cls.value)
    return (sigmas, cls.error and cls.error / (2 * stats.norm.pdf(sigmas))), cls


def workspaces(data):
    return [*sorted(data.glob("workspaces/*.json.gz")), *data.glob("workspaces/more/*.json.gz")]


def assessed(arguments, question):
    with running(*arguments, {"calctype": "auto"}) as run, run.analytic() as analytic:
        return question(analytic).value, analytic.doubts()


def declined(data, options):
    left = Counter()
    for path in workspaces(data):
        for epsilon in (0, 0.3, 0.6):
            arguments = model_of(path, epsilon)
            sigmas, doubts = assessed(arguments, observed_significance)
            left["deficits" if not sigmas else "significances"] += not doubts
            if not doubts and sigmas > 0.0:
                found = "beyond their reach"
                if sigmas < REACH:
                    with running(*arguments, {"precision": CHECK, "seed": 1, **options}) as run:
                        found = shown(observed_significance(run))
                row(name(path), epsilon, "Z", f"{sigmas:.2f}", "analytic", 0, found)
            limit, doubts = assessed(arguments, lambda run: observed_limit(run, 0.95))
            left["limits"] += not doubts
            if not doubts:
                found = shown(limit_by_toys(arguments, limit, CHECK, options)[0])
                row(name(path), epsilon, "limit", 1.96, "analytic", 0, found)
    print(f"Left analytic, of {3 * len(workspaces(data))} each: {dict(left)}")


def intervals(data, options):
    """The ends of a 1σ interval that "auto" leaves analytic, as σ by toys."""
    for path in workspaces(data):
        for epsilon in (0, 0.1):
            arguments = model_of(path, epsilon)
            with running(*arguments, {"calctype": "auto"}) as run, run.analytic() as first:
                result, doubts = interval(first, None, ONE_SIGMA), first.doubts()
            if doubts:
                continue
            toys = pyhf_gvm.interval(*arguments, precision=CHECK, seed=1, **options)
            sigma = np.subtract(result.intervals[0], result.best_fit)
            sigmas = sigma / np.subtract(toys.intervals[0], result.best_fit)
            errors = np.abs(toys.intervals_error[0] / sigma)
            found = ", ".join(map(shown, zip(sigmas, errors, strict=True)))
            row(name(path), epsilon, "interval", "1.00", "analytic", 0, found)


def analytic(data, options):
    searches = ("1Lbb", "2Ljets_DRInt", "3L_eRJR", "displaced_leptons", "sbottom_A")
    for path in [*(data / f"workspaces/atlas_{s}.json.gz" for s in searches), workspaces(data)[-1]]:
        cells = []
        for epsilon in (0, 0.3, 0.6):
            arguments = model_of(path, epsilon)
            limit = pyhf_gvm.upper_limit(*arguments, only="observed").limit_obs
            cls = limit_by_toys(arguments, limit, 0.05, options)[1]
            cells.append(f"{cls.value:.3f} ± {cls.error:.3f}")
        row(name(path), *cells)


def seeds(data, options):
    for case in references(data):
        if (name(case["workspace"]), case["epsilon"]) in (
            ("fake_peak", 0.3),
            ("belle2_BKnunu", 0.6),
        ):
            arguments = model_of(data / case["workspace"], case["epsilon"])
            values, errors = np.array(
                [by_auto(arguments, seed=s, **options).answer for s in range(20)]
            ).T
            scatter = values.std(ddof=1)
            row(
                name(case["workspace"]),
                case["epsilon"],
                shown((values.mean(), scatter / np.sqrt(20))),
                shown((case["significance"], case["error"])),
                f"{scatter:.3f}",
                f"{np.sqrt(np.mean(errors**2)):.3f}",
            )


def main():
    parts = {part.__name__: part for part in (tails, closed, declined, intervals, seeds, analytic)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.ERROR)
    for part in args.parts or parts:
        print(f"\n{part}")
        parts[part](args.data, {"jobs": args.jobs})


if __name__ == "__main__":
    main()
