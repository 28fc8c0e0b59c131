"""A generated HS3 file of the size that ATLAS publishes: read and fitted, beside RooFit."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import header, row

CHANNELS, SAMPLES, BINS, SOURCES = 36, 14, 5, 400
NORMSYS, HISTOSYS = 74, 7  # on each sample: 37,296 and 3,528 in all
POIS = ["mu_1", "mu_2", "mu_3", "mu_4"]
PATIENCE = 100  # times our time


def _sample(rng, number):
    nominal = rng.uniform(0.5, 1.5, BINS) * 10 ** rng.uniform(0, 2.5)
    modifiers = [{"name": "stat", "type": "staterror", "constraint_type": "Poisson"}]
    if number < len(POIS):
        modifiers.append({"name": POIS[number], "type": "normfactor"})
    for place, source in enumerate(rng.choice(SOURCES, NORMSYS, replace=False)):
        size, name = rng.normal(0, 0.015), f"source_{source}"
        data = {"hi": 1 + size, "lo": 1 - size * rng.uniform(0.7, 1.3)}
        modifiers.append({"name": name, "type": "normsys", "constraint": "Gauss", "data": data})
        if place < HISTOSYS:
            shift = nominal * rng.normal(0, 0.03, BINS)
            ends = {"hi": nominal + shift, "lo": nominal - shift * rng.uniform(0.7, 1.3, BINS)}
            data = {end: {"contents": values.tolist()} for end, values in ends.items()}
            modifiers.append(
                {"name": name, "type": "histosys", "constraint": "Gauss", "data": data}
            )
    data = {"contents": nominal.tolist(), "errors": (0.08 * nominal).tolist()}
    return {"name": f"sample_{number}", "data": data, "modifiers": modifiers}


def generated():
    rng, distributions, data = np.random.default_rng(1), [], []
    names = [f"region_{number}" for number in range(CHANNELS)]
    for name in names:
        axes = [{"name": f"obs_x_{name}", "min": 0, "max": BINS, "nbins": BINS}]
        samples = [_sample(rng, number) for number in range(SAMPLES)]
        counts = rng.poisson(np.sum([own["data"]["contents"] for own in samples], axis=0))
        channel = {"type": "histfactory_dist", "axes": axes, "samples": samples}
        distributions.append({"name": f"model_{name}", **channel})
        data.append(
            {"name": f"obsData_{name}", "type": "binned", "axes": axes, "contents": counts.tolist()}
        )
    models, sets = ([own["name"] for own in entries] for entries in (distributions, data))
    labels = {"index_cat": "channelCat", "indices": list(range(CHANNELS)), "labels": names}
    internal = {
        "combined_datasets": {"obsData": labels},
        "combined_distributions": {"simPdf": {"distributions": models, **labels}},
        "ModelConfigs": {"all": {"mcName": "ModelConfig", "pdfName": "simPdf"}},
    }
    return {
        "metadata": {"hs3_version": "0.2"},
        "analyses": [{"name": "all", "likelihood": "all", "parameters_of_interest": POIS}],
        "likelihoods": [{"name": "all", "distributions": models, "data": sets}],
        "distributions": distributions,
        "data": data,
        "misc": {"ROOT_internal": internal},
    }


def ours(path):
    """The time to read it, and the fitted parameters of interest with their errors."""
    import pyhf_gvm

    pyhf_gvm.Workspace, pyhf_gvm.fit  # noqa: B018 (imports, as of ROOT, are not timed)
    start = time.process_time()
    workspace = pyhf_gvm.Workspace.read(path, poi=POIS[0])
    model = workspace.model(validate=False)
    yield start, time.process_time()
    fit = pyhf_gvm.fit(workspace, model).to_dict()
    yield [[fit[key][name][0] for name in POIS] for key in ("mle_parameters", "uncertainties")]


def roofit(path):
    """MIGRAD alone, with the fastest strategy. Ours also has the Hessian."""
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    workspace = ROOT.RooWorkspace("w")
    start = time.process_time()
    ROOT.RooJSONFactoryWSTool(workspace).importJSON(path)
    yield start, time.process_time()
    known = ROOT.RooArgSet(
        *(own for own in workspace.allVars() if own.GetName().startswith("nom_"))
    )
    nll = workspace["simPdf"].createNLL(
        workspace["obsData"], GlobalObservables=known, Offset="initial"
    )
    minimizer = ROOT.RooMinimizer(nll)
    minimizer.setPrintLevel(-1)
    minimizer.setStrategy(0)
    minimizer.minimize("Minuit2", "Migrad")
    yield [[workspace[name].getVal() for name in POIS], []]


def measure(program, path, most):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (int(float(most)) + 20,) * 2)
    (start, read), found = {"ours": ours, "roofit": roofit}[program](path)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return read - start, time.process_time() - start, memory, *found


def _in_a_process(python, *arguments):
    """None if it was stopped."""
    done = subprocess.run([python, __file__, *map(str, arguments)], capture_output=True)
    if done.returncode > 0:
        sys.exit(done.stderr.decode())
    return None if done.returncode else json.loads(done.stdout.rpartition(b"RESULT")[2])


def published_size(with_root=sys.executable):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.json"
        path.write_text(json.dumps(generated(), indent=2))
        header(
            f"HS3 of {path.stat().st_size / 1e6:.0f} MB",
            "Read [s]",
            "With a fit [s]",
            "MB",
            "÷ ours",
        )
        read, total, memory, values, errors = _in_a_process(sys.executable, "ours", path, 1e6)
        row("Ours", f"{read:.1f}", f"{total:.1f}", f"{memory:.0f}", "")
        peer = _in_a_process(with_root, "roofit", path, PATIENCE * total)
    if peer is None:
        row("RooFit", "", "", "", f"over {PATIENCE}")
        return
    gap = np.abs(np.subtract(values, peer[3]) / errors).max()
    ratio = f"{peer[1] / total:.0f}" if gap < 0.05 else f"off by {gap:.2f}σ"
    row("RooFit", f"{peer[0]:.0f}", f"{peer[1]:.0f}", f"{peer[2]:.0f}", ratio)


if __name__ == "__main__":
    print("RESULT", json.dumps(measure(*sys.argv[1:])), flush=True)
