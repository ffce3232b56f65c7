import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

# The workers inherit this. Each has one core, on which threads that wait for each other are many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of small objects, and lowering notes the source of each. Neither affects a result.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_include_full_tracebacks_in_locations", False)


def pytest_configure(config):
    """Compiled programs stay out of the user's home. The workers inherit the folder, and so share them."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Tests that mostly wait for the compiler take unoptimised code. The other slow ones run what users get."""
    marks = {mark.name for mark in request.node.iter_markers()}
    jax.config.update("jax_disable_most_optimizations", "slow" not in marks or "tiny" in marks)


@pytest.fixture(autouse=True)
def bounded_programs():
    """Each compiled program holds some memory maps, and Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
