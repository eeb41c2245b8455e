"""Settings for the tests and for the examples in docstrings."""

import os
import tempfile

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import hivjax as hj

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
os.environ["HIVJAX_CACHE"] = tempfile.mkdtemp(prefix="hivjax-cache-")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch, doctest_namespace):
    import jax
    import jax.numpy as jnp

    monkeypatch.chdir(tmp_path)
    doctest_namespace.update(hj=hj, np=np, jax=jax, jnp=jnp)
