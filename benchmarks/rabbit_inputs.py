"""Write a generated model as rabbit's input. It runs in rabbit's own environment.

python rabbit_inputs.py normal|log_normal BINS SYSTEMATICS FILE
"""

import sys
from pathlib import Path

import hist
import numpy as np
from generated_models import five_processes, precision_fit
from rabbit.tensorwriter import TensorWriter

_MC_WEIGHT = 0.1  # of each simulated event


def write(kind, bins, systematics, path):
    writer = TensorWriter(systematic_type=kind)
    writer.add_channel([hist.axis.Regular(bins, 0, 1, name="x")], "c")
    if kind == "normal":
        model = precision_fit(bins, systematics)
        yields, data = {name: model[name] for name in ("peak", "bulk")}, model["data"]
        varied, weight = {"bulk": model["bulk"] + model["shifts"]}, 0.0
    else:
        yields, shifts, data = five_processes(bins, systematics)
        varied = {name: yields[name] * np.exp(shifts.pop(name)) for name in yields}
        weight = _MC_WEIGHT
    writer.add_data(data, "c")
    for name, own in yields.items():
        writer.add_process(own, name, "c", signal=name == "peak", variances=weight * own)
        for number, template in enumerate(varied.pop(name, ())):
            writer.add_systematic(template, f"s{number}", name, "c")
    writer.write(str(path.parent), path.name)


if __name__ == "__main__":
    write(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
