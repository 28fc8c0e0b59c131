"""Datacards: the time to read one, and for a limit beside the nearest plain pyhf model."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import header, peak_memory, printed, row, timed

import pyhf_gvm
from pyhf_gvm.documents.formulas import names_in, parse


def _plain_sample(sample, channel, settings):
    """Constrained factors become normsys, and all MC errors one staterror."""
    data, errors, found, scale = np.array(sample["data"]), np.zeros(len(sample["data"])), {}, 1.0
    for own in sample["modifiers"]:
        if "bin" in own:
            errors[own["bin"]] = own["data"][0]
        elif own["type"] != "normfactor":
            found[own["name"], own["type"]] = own["data"]
        else:
            text = own.get("formula", f"`{own['name']}`")
            starts = {
                name: np.float64(settings[name].get("inits", [0])[0]) for name in names_in(text)
            }
            scale *= float(parse(text).evaluate(np, starts.get))
            for name in (name for name in starts if not settings[name].get("fixed")):
                is_free = "auxdata" not in settings[name] and "inits" in settings[name]
                key = (name, "normfactor" if is_free else "normsys")
                found.setdefault(key, None if is_free else {"hi": 1.1, "lo": 0.9})
    if errors.any():
        found[f"staterror_{channel}", "staterror"] = (scale * errors).tolist()
    for (name, kind), own in found.items():
        if kind == "histosys":
            found[name, kind] = {key: (scale * np.array(v)).tolist() for key, v in own.items()}
    modifiers = [{"name": name, "type": kind, "data": own} for (name, kind), own in found.items()]
    return {"name": sample["name"], "data": (scale * data).tolist(), "modifiers": modifiers}


def nearest_pyhf(card):
    """Of the same size, with pyhf's own interpolations and no floors. It is another likelihood."""
    settings = {own["name"]: own for own in card["measurements"][0]["config"]["parameters"]}
    channels = [
        {
            "name": own["name"],
            "samples": [_plain_sample(one, own["name"], settings) for one in own["samples"]],
        }
        for own in card["channels"]
    ]
    return pyhf_gvm.Workspace(
        {
            "channels": channels,
            "observations": card["observations"],
            "measurements": [{"name": "m", "config": {"poi": "r", "parameters": []}}],
            "version": "1.0.0",
        }
    )


def _limit_time(workspace, epsilon):
    workspace = workspace.with_epsilon({"*": epsilon}) if epsilon else workspace
    model = workspace.model()
    try:
        return timed(lambda: pyhf_gvm.upper_limit(workspace, model))[0]
    except pyhf_gvm.GVMError:
        return np.nan


def limits(folder):
    header("Card", "Read [s]", "Limit [s]", "÷ plain", "With ε = 0.3 [s]", "÷ plain")
    ratios = []
    for path in sorted(folder.glob("*/expected.json")):
        case = json.loads(path.read_text())
        if "parameters" not in case:
            continue
        read, card = timed(
            lambda p=path, c=case: pyhf_gvm.Workspace.read(p.parent / c["card"], mass=c["mass"])
        )
        times = np.array(
            [[_limit_time(w, e) for w in (card, nearest_pyhf(card))] for e in (0, 0.3)]
        )
        ratios.append(times[:, 0] / times[:, 1])
        cells = [text for own, plain in times for text in (f"{own:.2f}", f"{own / plain:.1f}")]
        row(path.parent.name, f"{read:.2f}", *(cell.replace("nan", "fails") for cell in cells))
    means = np.exp(np.nanmean(np.log(ratios), axis=0))
    row("Geometric mean", "", "", f"{means[0]:.1f}", "", f"{means[1]:.1f}")


def _write_card(folder, bins, sources=40):
    """A peak on two backgrounds, with shape, shapeN, lnN and autoMCStats of both kinds."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, bins)
    nominal = {"sig": 20 * np.exp(-0.5 * ((x - 0.5) / 0.03) ** 2) + 0.01}
    nominal |= {"steep": 500 * np.exp(-7 * x), "flat": 20 - 19 * x}
    histograms = {f"{name},nominal": own for name, own in nominal.items()}
    histograms["data_obs,nominal"] = rng.poisson(nominal["steep"] + nominal["flat"])
    lines = ["imax 1", "jmax 2", "shapes * * shapes.csv $PROCESS $PROCESS:$SYSTEMATIC", "bin a"]
    lines += ["observation -1", "bin a a a", "process sig steep flat", "process 0 1 2"]
    lines += ["rate -1 -1 -1", "lumi lnN 1.02 0.95/1.1 -", "a autoMCStats 10"]
    for index in range(sources):
        name, line = [("steep", "shape - 1 -"), ("flat", "shapeN - - 1")][index % 2]
        shift = 0.01 * np.cos(rng.uniform(0, 30) * x + rng.uniform(0, 6.3))
        histograms[f"{name},s{index}Up"] = nominal[name] * (1 + shift)
        histograms[f"{name},s{index}Down"] = nominal[name] * (1 - 0.8 * shift)
        lines.append(f"s{index} {line}")
    with (folder / "shapes.csv").open("w") as table:
        table.write("process,systematic,bin,sum_w,sum_ww\n")
        for name, own in histograms.items():
            table.writelines(f"{name},{i},{y},{0.2 * y}\n" for i, y in enumerate(own.tolist()))
    (folder / "card.txt").write_text("\n".join(lines))


def measure(bins):
    """The time to read, that for a limit, and the memory that both add to the process."""
    with tempfile.TemporaryDirectory() as folder:
        _write_card(Path(folder), 10)
        pyhf_gvm.upper_limit(pyhf_gvm.Workspace.read(Path(folder) / "card.txt"))
        _write_card(Path(folder), bins)
        before = peak_memory()
        read, card = timed(lambda: pyhf_gvm.Workspace.read(Path(folder) / "card.txt"), 0, False)
    card = card.with_epsilon({"*": 0.1})
    return read, timed(lambda: pyhf_gvm.upper_limit(card), 0, False)[0], peak_memory() - before


def scaling():
    header("Bins", "Read [s]", "Limit with ε = 0.1 [s]", "Added memory [MiB]")
    found = [printed(sys.executable, __file__, bins) for bins in (500, 5000)]
    for name, own in zip((500, 5000, "Ratio"), [*found, np.divide(*found[::-1])], strict=True):
        row(name, *(f"{value:.1f}" for value in own))


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1]))))
