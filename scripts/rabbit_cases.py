"""Write the small inputs of tests/formats/rabbit with rabbit, and record rabbit's values for them.

    pip install rabbit-fit==0.2.5 tensorflow-cpu tensorflow-probability tf-keras 'wums[pickling]' \
        hist h5py hdf5plugin
    python scripts/rabbit_cases.py tests/formats/rabbit

The models are our own. The package does not depend on rabbit, and neither do its tests.
"""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import hist
import numpy as np
from rabbit import fitter, inputdata, tensorwriter

# The defaults of rabbit_fit, except that a signal strength is not squared.
OPTIONS = SimpleNamespace(
    globalImpactsDisableJVP=False,
    noBinByBinStat=False,
    binByBinStatMode="lite",
    binByBinStatType="automatic",
    covarianceFit=False,
    chisqFit=False,
    diagnostics=False,
    minimizerMethod="trust-krylov",
    prefitUnconstrainedNuisanceUncertainty=0.0,
    POIMode="mu",
    expectSignal=1.0,
    freezeParameters=[],
    allowNegativePOI=True,
)
AXES = {
    "plus": [hist.axis.Regular(5, 0, 1, name="x"), hist.axis.Variable([1, 2, 4, 9], name="y")],
    "minus": [hist.axis.Integer(-3, 1, name="i"), hist.axis.IntCategory([5, 6], name="c")],
    "control": [hist.axis.Regular(3, 1, 10, transform=hist.axis.transform.log, name="z")],
}


def _add_systematics(writer, rng, channel, process, nominal, symmetrize):
    def varied(size):
        return nominal * np.exp(size * rng.standard_normal(nominal.shape))

    for name in ("scale", "shower", "pdf1", "pdf2"):
        if rng.random() < 0.8:
            groups = ["pdf", "theory"] if name.startswith("pdf") else None
            # On opposite sides, so that the likelihood has one minimum.
            up = varied(0.04)
            pair = [up, varied(0.005) - 0.7 * (up - nominal)]
            writer.add_systematic(
                pair, name, process, channel, symmetrize=symmetrize, groups=groups
            )
    writer.add_systematic(varied(0.02), "efficiency", process, channel)
    writer.add_norm_systematic("lumi", process, channel, 1.02)
    if process == "w":
        writer.add_systematic(varied(0.05), "mass", process, channel, noi=True, constrained=False)
    if process == "top":
        pair = [1.1 * nominal, 0.8 * nominal]
        writer.add_systematic(pair, "xsec", process, channel, symmetrize=symmetrize)


def write(path, kind, sparse, symmetrize, covariance=False):
    rng = np.random.default_rng(7)
    writer = tensorwriter.TensorWriter(sparse, kind, allow_negative_expectation=True)
    for channel, axes in AXES.items():
        writer.add_channel(axes, channel)
        shape, total = tuple(map(len, axes)), 0.0
        for process, size in (("w", 900), ("z", 300), ("top", 500), ("fakes", 200)):
            if (channel, process) == ("control", "z"):
                continue
            nominal = size * rng.uniform(0.3, 1.0, shape)
            # An empty bin, a negative one, and one with no MC error at all.
            nominal.flat[1] *= {"z": 0.0, "fakes": -0.2}.get(process, 1.0)
            variances = 0.5 * np.abs(nominal) * (np.arange(nominal.size) != 2).reshape(shape)
            writer.add_process(nominal, process, channel, process in "wz", variances)
            _add_systematics(writer, rng, channel, process, nominal, symmetrize)
            total += nominal
        writer.add_data(rng.poisson(1.05 * total).astype(float), channel)
        writer.add_pseudodata(total, "nominal", channel)
    writer.add_channel([hist.axis.Regular(2, 0, 1, name="x")], "generated", masked=True)
    writer.add_process(np.array([5.0, 6.0]), "w", "generated", signal=True)
    writer.add_systematic(np.array([5.5, 6.1]), "only_masked", "w", "generated")
    if covariance:
        writer.add_data_covariance(np.eye(26))
    writer.write(str(path.parent), path.name)


def values(path):
    data = inputdata.FitInputData(str(path))
    fit, rng = fitter.Fitter(data, OPTIONS), np.random.default_rng(1)
    fit.set_nobs(data.data_obs)
    names, points = fit.parms.astype(str).tolist(), []
    for spread in (0.0, 0.3, 1.5):
        pulls = spread * rng.standard_normal(len(names))
        fit.x.assign(np.where(np.arange(len(names)) < fit.npoi, np.exp(0.1 * pulls), pulls))
        at = dict(zip(names, fit.x.numpy().tolist(), strict=True))
        points.append({"at": at, "deviance": 2 * float(fit.reduced_nll())})
    fit.xdefaultassign()
    fit.minimize()
    errors = np.sqrt(np.diag(np.linalg.inv(fit.loss_val_grad_hess()[2].numpy())))
    pairs = zip(fit.x.numpy().tolist(), errors.tolist(), strict=True)
    best = dict(zip(names, pairs, strict=True))
    return {"points": points, "best_fit": best, "deviance": 2 * float(fit.reduced_nll())}


def main(folder):
    # rabbit would record the command and the folder that it ran in.
    tensorwriter.output_tools.make_meta_info_dict = lambda **_: {}
    found = {}
    for kind in ("log_normal", "normal"):
        for sparse in (False, True):
            for symmetrize in ("average", None):
                words = kind, "sparse" * sparse or "dense", "a" * (not symmetrize) + "symmetric"
                write(path := folder / f"{'-'.join(words)}.hdf5", kind, sparse, symmetrize)
                found[path.name] = values(path)
    write(folder / "covariance.hdf5", "normal", False, "average", covariance=True)
    (folder / "expected.json").write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
