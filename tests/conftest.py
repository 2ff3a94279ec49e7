import gc
import os
import signal

import jax
import pytest
from hypothesis import settings

gc.set_threshold(100_000)  # Tracing makes many small objects, and few are garbage.
os.environ.setdefault("MPLBACKEND", "agg")
jax.config.update("jax_enable_x64", True)
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_programs(tmp_path_factory):
    """Workers and child processes then compile a large program once between them."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(scope="session", autouse=True)
def _hear_ctrl_c():
    """A shell starts a background job with SIGINT ignored, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """The layout and the program that a GPU would get, run on the CPU."""
    monkeypatch.setattr("adamc_jax.backend.platform.on_cpu", lambda: False)
