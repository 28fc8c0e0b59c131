"""Read many damaged copies of our RooWorkspaces. Each must give a model or a refusal.

    python scripts/mutate_rooworkspaces.py [COUNT [FIRST_SEED]]

A tenth have the file's own bytes changed, a tenth its decompressed streamer info, and the others
the decompressed workspace. The default of 100,000 takes about a quarter of an hour.
"""

import collections
import faulthandler
import json
import logging
import random
import resource
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import uproot

import pyhf_gvm

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from root_bytes import damaged_rooworkspace

PATIENCE = 60  # seconds for one file, after which it counts as a hang


def keep_the_streamer_info():
    """uproot takes most of the time for it, and in most copies it is unchanged."""
    read, known = uproot.ReadOnlyFile.streamers.fget, {}

    def streamers(file):
        if file.fSeekInfo + file.fNbytesInfo > file.fEND or file._streamers is not None:
            return read(file)
        end = file.fSeekInfo + file.fNbytesInfo
        content = bytes(file.source.chunk(file.fSeekInfo, end).raw_data)
        if content not in known:
            known[content] = read(file)
        found = known[content] = known.pop(content)
        if len(known) > 50:
            del known[next(iter(known))]
        return found

    uproot.ReadOnlyFile.streamers = property(streamers)


def outcome(path):
    try:
        json.dumps(dict(pyhf_gvm.Workspace.read(path)), allow_nan=False)
    except pyhf_gvm.InputError:
        return "refused"
    except Exception:
        traceback.print_exc(limit=-3)
        return "internal error"
    return "read"


def main(count=100_000, first=0):
    logging.disable(logging.WARNING)
    warnings.simplefilter("error")
    keep_the_streamer_info()
    outcomes, slowest = collections.Counter(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            path, start = (
                damaged_rooworkspace(random.Random(seed), Path(folder)),
                time.process_time(),
            )
            faulthandler.dump_traceback_later(PATIENCE, exit=True)
            outcomes[found := outcome(path)] += 1
            slowest = max(slowest, time.process_time() - start)
            if found == "internal error":
                print(f"That was seed {seed}.", file=sys.stderr)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    print(f"{dict(outcomes)}; the slowest took {slowest:.1f} s, and memory peaked at {memory} MB.")
    return bool(outcomes["internal error"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
