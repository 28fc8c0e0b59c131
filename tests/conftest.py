import gc
import json
import os

import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, Phase, settings

from pyhf_gvm.cli import cli
from pyhf_gvm.likelihood import binned, cells
from pyhf_gvm.plugin import model_cells, shift_tables

# Each function is called a few times only, so compiling it well would not pay.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# There is a worker for each core, and each inherits this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Big workspaces are millions of small objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 20)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=8,
    phases=[Phase.generate],  # examples are seeds, which do not shrink
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the long cases. Without the kernel, every published model is one."""
    for item in items:
        is_on_numpy = hasattr(item, "callspec") and item.callspec.params.get("engine") == "numpy"
        has = item.get_closest_marker
        is_published = has("realdata") and (is_on_numpy or has("long_if_published"))
        if is_published or (is_on_numpy and has("long_on_numpy")):
            item.add_marker(pytest.mark.long)


@pytest.fixture(params=["numpy", "jax"])
def backend(request):
    pyhf.set_backend(request.param)
    yield request.param
    pyhf.set_backend("numpy", "scipy")


@pytest.fixture(params=["default", "numpy"])
def engine(request, monkeypatch):
    """With the compiled kernel, if it is built, and without."""
    if request.param == "numpy":
        monkeypatch.setattr(binned, "extension", lambda: None)


@pytest.fixture
def as_large(monkeypatch):
    """Every model counts as large, and keeps its histosys in dense blocks."""
    monkeypatch.setattr(cells, "_LARGE_SIDE", 0)
    monkeypatch.setattr(shift_tables, "_BLOCK_SIZE", 0)
    monkeypatch.setattr(model_cells, "_DENSE", 0)


@pytest.fixture(params=["small", "large"])
def size(request):
    if request.param == "large":
        request.getfixturevalue("as_large")


class Commands:
    """Runs the command in this process."""

    def run(self, *arguments, stdin=None):
        return CliRunner().invoke(cli, [str(argument) for argument in arguments], input=stdin)

    def json(self, *arguments, stdin=None):
        result = self.run(*arguments, stdin=stdin)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout, parse_constant=pytest.fail)

    def refusal(self, *arguments, stdin=None):
        result = self.run(*arguments, stdin=stdin)
        assert result.exit_code == 2, result.output
        assert not result.stdout
        return result.stderr


@pytest.fixture
def command():
    return Commands()


@pytest.fixture
def saved(tmp_path):
    """Write text, bytes or a JSON document to a file, and return its path."""

    def save(content, name="input.json"):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save
