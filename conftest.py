"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import tempfile

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import hivjax as hj

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ["HIVJAX_CACHE"] = tempfile.mkdtemp(prefix="hivjax-cache-")
gc.set_threshold(100_000, 20, 100)  # tracing makes many small objects, and full collections walk all compiled code
if jax.__version_info__ < (0, 11):  # as hivjax does for the code that it compiles itself
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True)
def _quick_compilation(request):
    """Most tests compile for far longer than they run. Those marked `optimised` get the code that users get."""
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch, doctest_namespace):
    monkeypatch.chdir(tmp_path)
    doctest_namespace.update(hj=hj, np=np, jax=jax, jnp=jnp)
