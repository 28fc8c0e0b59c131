"""Workers that are not ours: of another version, without the package, closed or killed."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import distributed
import pytest
from support import EXAMPLE, local_cluster

import pyhf_gvm
from pyhf_gvm.parallel.workers import Parallelism, Workers

ONE = pyhf_gvm.Combination([3.0], stat=1, syst=1, epsilon=0.3)


def toys(**options):
    return pyhf_gvm.significance(ONE, calctype="toybased", ntoys=100, seed=1, **options)


@pytest.fixture
def client():
    with (
        local_cluster(1, allowed_failures=0) as cluster,
        distributed.Client(cluster) as connected,
    ):
        yield connected


def test_a_worker_with_another_version_or_none_is_refused(client):
    address = client.scheduler.address
    assert toys(scheduler=address) == toys()
    client.run(lambda: setattr(sys.modules["pyhf_gvm"], "__version__", "0.0.1"))
    for where in ({"scheduler": address}, {"executor": client.get_executor()}):
        with pytest.raises(pyhf_gvm.InputError, match=r"worker has pyhf-gvm 0\.0\.1"):
            toys(**where)
    client.run(lambda: sys.modules.update(pyhf_gvm=None))
    with pytest.raises(pyhf_gvm.InputError, match="cannot import pyhf-gvm"):
        toys(scheduler=address)


@pytest.mark.long
def test_a_killed_worker_and_a_closed_cluster(client, monkeypatch):
    monkeypatch.setattr("pyhf_gvm.parallel.workers._PATIENCE", 4)
    where = Parallelism(scheduler=client.scheduler.address)
    with Workers(None, where) as workers, pytest.raises(pyhf_gvm.FitError, match="killed"):
        list(workers.map(lambda *_: os._exit(1), range(1)))
    with Workers(None, where) as workers:
        assert list(workers.map(lambda _, task: task, range(1))) == [(0, 0)]
        client.cluster.close()
        with pytest.raises(pyhf_gvm.FitError, match="closed"):
            list(workers.map(lambda _, task: task, range(1)))


def test_an_executor_that_was_shut_down():
    with ThreadPoolExecutor(1) as threads:
        pass
    with pytest.raises(pyhf_gvm.FitError, match="closed"):
        toys(executor=threads)


SIZE = 40 * (os.cpu_count() or 1)
EVERYONE = threading.Barrier(min(SIZE, 1000))


def meet(*_):
    return EVERYONE.wait(timeout=60)


def test_an_executor_is_kept_busy_whatever_its_size():
    size = EVERYONE.parties
    with ThreadPoolExecutor(size) as threads, Workers(None, Parallelism(executor=threads)) as pool:
        assert sorted(place for _, place in pool.map(meet, range(size))) == list(range(size))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_standard_output():
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "pyhf_gvm", "inspect", EXAMPLE]
        ended = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert ended.returncode == 2
    assert ended.stderr.startswith("Error: standard output: cannot be written")
    assert ended.stderr.count("\n") == 1
