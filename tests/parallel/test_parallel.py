"""One seed gives one result: on any workers, and across kills."""

import json
import os
import struct
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support import REFERENCE, built, local_cluster, reference

import pyhf_gvm
from pyhf_gvm.calibration.toys.running import supply
from pyhf_gvm.parallel.workers import Parallelism, Workers

FILE = REFERENCE / "cls_toys" / "one_bin_excess.json"
LINE = ["significance", FILE, "--epsilon", "*=0.4", "--calctype", "toybased"]


def toys(ntoys=3000, **options):
    arguments = built(reference("cls_toys/one_bin_excess.json"), {"*": 0.4})
    return pyhf_gvm.significance(
        *arguments, calctype="toybased", ntoys=ntoys, **{"seed": 3} | options
    )


def lines_of(path):
    """The header and the chunks, without the descriptions of the sets."""
    content = path.read_bytes() if path.exists() else b""
    return content.count(b"\n") - content.count(b'{"set"')


def wait_for_a_chunk(path, going):
    while lines_of(path) < 2:
        assert going(), "the run ended before it could be disturbed"
        time.sleep(0.002)


def disturbed(path, kill, **options):
    """Run many toys, and call ``kill`` once the first chunk is in."""
    with ThreadPoolExecutor(1) as thread:
        result = thread.submit(toys, 20_000, checkpoint=path, **options)
        wait_for_a_chunk(path, lambda: not result.done())
        kill()
        assert lines_of(path) < 41
        return result.result()


@pytest.fixture(scope="module")
def unbroken():
    return toys(20_000)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as running:
        yield running


def test_jobs_executors_and_dask_agree(cluster):
    with ThreadPoolExecutor(2) as threads:
        results = [
            toys(),
            toys(jobs=2),
            toys(executor=threads),
            toys(scheduler=cluster.scheduler_address),
        ]
    assert all(result == results[0] for result in results)
    assert toys(seed=4) != results[0]


@pytest.mark.long
def test_a_killed_local_worker_loses_nothing(tmp_path, unbroken):
    def kill():
        children = psutil.Process().children()
        next(child for child in children if "LokyProcess" in " ".join(child.cmdline())).kill()

    assert disturbed(tmp_path / "toys", kill, jobs=2) == unbroken


def test_a_killed_dask_worker_loses_nothing(tmp_path, cluster, unbroken):
    victim = psutil.Process(next(iter(cluster.workers.values())).pid)
    assert (
        disturbed(tmp_path / "toys", victim.kill, scheduler=cluster.scheduler_address) == unbroken
    )


def test_a_killed_run_resumes(tmp_path, command, unbroken):
    path = tmp_path / "toys"
    line = [*map(str, LINE), "--ntoys", "20000", "--checkpoint", str(path)]
    with subprocess.Popen([sys.executable, "-m", "pyhf_gvm", *line, "--seed", "3"]) as process:
        wait_for_a_chunk(path, lambda: process.poll() is None)
        process.kill()
    kept = path.read_bytes()
    assert lines_of(path) < 41
    path.write_bytes(kept + b'{"key": "cut sh')
    assert command.json(*line) == unbroken.to_dict()  # the seed comes from the file
    assert path.read_bytes().startswith(kept[: kept.rindex(b"\n")])
    assert lines_of(path) == 41


def test_finished_chunks_are_not_computed_again(tmp_path, monkeypatch):
    path = tmp_path / "toys"
    first = toys(checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'"values": "', b'"values": "AAAA', 1))
    calls, real = [], supply.run_chunk
    monkeypatch.setattr(supply, "run_chunk", lambda *args: calls.append(1) or real(*args))
    assert toys(checkpoint=path) == first
    assert len(calls) == 1  # the damaged one


def test_a_checkpoint_of_something_else_is_refused(tmp_path, command, saved):
    path = tmp_path / "toys"
    line = [*LINE, "--ntoys", 50, "--checkpoint", path]
    command.json(*line, "--seed", 1)
    kept = path.read_bytes()
    assert "--seed 1" in command.refusal(*line, "--seed", 2)
    assert "another model" in command.refusal(*line, "--epsilon", "*=0.5")
    for target in ("/observations/0/data/0", "/channels/0/samples/1/modifiers/0/data/lo"):
        patch = saved([{"op": "replace", "path": target, "value": 900}])
        assert "another model" in command.refusal(*line, "-p", patch)
    assert path.read_bytes() == kept
    other = saved({"precious": True})
    assert "not a checkpoint" in command.refusal(*LINE, "--checkpoint", other)
    assert json.loads(other.read_text()) == {"precious": True}


class CountsArrivals:
    def __reduce__(self):
        return os.urandom, (8,)  # something new each time that it is unpickled


def arrival(shared, _):
    return os.getpid(), shared


def test_the_model_reaches_each_worker_once():
    with Workers(CountsArrivals(), Parallelism(jobs=2)) as workers:
        seen = {outcome for _, outcome in workers.map(arrival, range(40))}
    assert len(seen) == len({pid for pid, _ in seen})


@pytest.mark.long
def test_workers_that_always_die_are_an_error():
    with (
        Workers(None, Parallelism(jobs=2)) as workers,
        pytest.raises(pyhf_gvm.FitError, match="--jobs"),
    ):
        list(workers.map(lambda *_: os._exit(1), range(2)))


def test_memory_grows_only_by_the_statistics():
    def peak(ntoys):
        tracemalloc.start()
        pyhf_gvm.significance(*arguments, calctype="toybased", ntoys=ntoys, seed=3)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Without ε every chunk needs the same working memory, so only growth shows.
    arguments = built(reference("cls_toys/one_bin_excess.json"))
    peak(10)
    assert peak(11_000) - peak(1000) < 10_000 * 5 * 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_only():
    import fcntl
    import termios

    line = [sys.executable, "-m", "pyhf_gvm", *map(str, LINE), "--ntoys", "600"]
    assert b"toy/s" not in subprocess.run(line, capture_output=True, check=True).stderr
    reader, terminal = os.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run(line, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
    assert b"toy/s" in os.read(reader, 10_000)
    os.close(reader)
    os.close(terminal)


@pytest.mark.parametrize("name", ["terminate", "kill"])
@pytest.mark.long
def test_workers_end_with_a_run_that_is_killed(name):
    """They hold the pipe open, so it closes when the last of them is gone."""
    script = """if True:
        import time
        from pyhf_gvm.parallel.workers import Parallelism, Workers
        with Workers(None, Parallelism(2)) as workers:
            for _ in workers.map(lambda _, seconds: time.sleep(seconds), [0, 600, 600]):
                print("started", flush=True)
    """
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b"started\n"
        getattr(run, name)()
        assert run.communicate(timeout=30)[0] == b""
