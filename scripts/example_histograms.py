"""Write the ROOT histograms of the examples. Their numbers are invented.

    python scripts/example_histograms.py

examples/model.hs3.json has the same model as examples/histfactory. So has examples/workspace.root,
which is what hist2workspace of ROOT 6.28 writes for it.
"""

from pathlib import Path

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# Each has its contents, or its contents and errors.
HISTOGRAMS = {
    "SR/data": [58, 31, 9],
    "SR/signal": [3, 8, 7],
    "SR/top": ([38, 17, 4.5], [2.5, 1.6, 0.9]),
    "SR/top_JES_up": [41, 17.6, 4.2],
    "SR/top_JES_down": [35.5, 16.2, 5],
    "SR/fakes": ([14, 6, 1.5], [2, 1.2, 0.5]),
    "CR/data": [412, 149],
    "CR/top": ([370, 140], [6, 4]),
    "CR/top_JES_up": [385, 139],
    "CR/top_JES_down": [357, 142],
    "CR/fakes": ([25, 9], [3, 2]),
}
TEMPLATES = {
    "SR/data_obs": [103, 46, 29, 8, 4],
    "SR/higgs120": ([1.5, 4, 7.5, 5, 1.2], [0.1, 0.15, 0.2, 0.15, 0.1]),
    "SR/higgs120_JESUp": [1.2, 3.7, 7.6, 5.5, 1.5],
    "SR/higgs120_JESDown": [1.8, 4.3, 7.2, 4.5, 1],
    "SR/top": ([62, 33, 14, 4.6, 1.3], [2.2, 1.6, 1, 0.6, 0.5]),
    "SR/top_JESUp": [62.5, 34.5, 15.2, 5.2, 1.5],
    "SR/top_JESDown": [61, 31.8, 13, 4.1, 1.1],
    "SR/Zjets": ([30, 15, 7, 2.8, 0.9], [2.5, 1.7, 1.1, 0.7, 0.6]),
    "SR/Zjets_QCDscale_ZUp": [33, 17.4, 8.6, 3.7, 1.25],
    "SR/Zjets_QCDscale_ZDown": [27.5, 13.1, 5.8, 2.2, 0.65],
    "CR/data_obs": [419, 171],
    "CR/top": ([385, 142], [6, 4]),
    "CR/top_JESUp": [391, 149],
    "CR/top_JESDown": [379, 136],
    "CR/Zjets": ([26, 9], [2.4, 1.4]),
}


def histogram(contents, errors=None):
    contents = np.array(contents, float)
    variances = np.abs(contents) if errors is None else np.square(errors, dtype=float)
    total, axis = contents.sum(), to_TAxis("xaxis", "", len(contents), 0.0, len(contents))
    padded = [np.pad(values, 1) for values in (contents, variances)]
    return to_TH1x(None, "", padded[0], total, total, variances.sum(), 0.0, 0.0, padded[1], axis)


def write(path, histograms):
    with uproot.recreate(path) as file:
        for name, values in histograms.items():
            file[name] = histogram(*values) if isinstance(values, tuple) else histogram(values)


if __name__ == "__main__":
    write(EXAMPLES / "histfactory" / "histograms.root", HISTOGRAMS)
    write(EXAMPLES / "datacard" / "shapes.root", TEMPLATES)
