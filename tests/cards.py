"""Datacards for tests, with their shapes in CSV."""

import numpy as np

EVERY_TERM = """\
imax 4
jmax 2
kmax *
shapes * * shapes.csv $CHANNEL:$PROCESS $CHANNEL:$PROCESS:$SYSTEMATIC
shapes * count FAKE
bin long short mc count
observation -1 -1 -1 {count:g}
bin     long long long short short mc  mc  mc  count count
process sig  top  qcd  sig   top   sig top qcd top   qcd
process 0    1    2    0     1     0   1   2   1     2
rate    -1   -1   -1   -1    -1    -1  -1  -1  {top:g} {qcd:g}
lumi lnN    {k} {k} - {k} {k} {k} {k} - {k} -
skew lnN    - {down}/{k} - - - - {down}/{k} - - -
free lnU    - - - - - - - - 1.5 -
side gmN {n}  - - - - - - - - - 0.5
mult gmM    - - {v} - - - - - - -
cut  trG    - - - - {v} - - - - -
jes  shape  1 1 - 1 0.5 1 1 - - -
jer  shape? - 2 {k} - - - 0.5 - - -
logs shapeN - - 1 - - - - 0.5 - -
tilt shapeU - - - - 1 - - - - -
ktop rateParam * top 1 [0,4]
ktop param 1 -{v}/+{w}
tf   extArg 0.9 [const]
kq   rateParam mc qcd (@0*sqrt(@1)/0.9) tf,ktop
mc autoMCStats {threshold}
theory group = skew cut side
"""
_VARIED = {"sig": ["jes"], "top": ["jes", "jer", "tilt"], "qcd": ["logs"]}


def write_shapes(path, histograms):
    """Each, named as in ``channel,process,systematic``, has its contents, or also its errors."""
    rows = ["channel,process,systematic,bin,sum_w,sum_ww"]
    for name, own in histograms.items():
        contents, errors = own if isinstance(own, tuple) else (own, np.sqrt(np.abs(own)))
        pairs = enumerate(zip(contents, errors, strict=True))
        rows += [f"{name},{i},{float(y)!r},{float(e) ** 2!r}" for i, (y, e) in pairs]
    path.write_text("\n".join(rows))


def every_term(folder, seed, is_nearly_linear=False):
    """Write such a card and return its path. The expansion in ε wants it nearly linear."""
    rng, histograms = np.random.default_rng(seed), {}
    scale, size = (1000, 0.01) if is_nearly_linear else (1, 0.1)
    for channel, bins in (("long", 4), ("short", 2), ("mc", 4)):
        total = 0.0
        for process, sources in _VARIED.items():
            nominal = scale * rng.uniform(15, 80, bins)
            # The last bins have a Poisson parameter for one process, and a Gaussian for the others.
            events = np.where(np.arange(bins) < 2, 200, 2 if process == "qcd" else 30) * scale
            histograms[f"{channel},{process},nominal"] = nominal, nominal / np.sqrt(events)
            total += nominal * ((channel, process) != ("short", "qcd"))
            for source in sources:
                shift = size * rng.uniform(-1, 1, bins)
                if process == "top" and not is_nearly_linear:
                    shift[0] = 0.7  # so that the floor is met
                histograms[f"{channel},{process},{source}Up"] = nominal * (1 + shift)
                histograms[f"{channel},{process},{source}Down"] = nominal * (1 - 0.95 * shift)
        histograms[f"{channel},data_obs,nominal"] = rng.poisson(total)
    write_shapes(folder / "shapes.csv", histograms)
    numbers = {"count": 52 * scale, "top": 30 * scale, "qcd": 20 * scale, "n": 40 * scale}
    numbers |= {"k": 1 + size, "down": 1 - 0.9 * size, "v": size, "w": 1.1 * size}
    (folder / "card.txt").write_text(EVERY_TERM.format(**numbers, threshold=29 * scale))
    return folder / "card.txt"
