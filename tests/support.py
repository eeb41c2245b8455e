"""What several test files share."""

import contextlib
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

import hivjax as hj

ROOT = Path(__file__).parents[1]
# Computed with SciPy by other methods: the method of steps, Fourier collocation and matrix exponentials.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
PRESETS = [(name, preset) for name, presets in REFERENCE.items() for preset in presets]
EXAMPLE_PJNZ = ROOT / "hivjax" / "data" / "example.PJNZ"

SIR = """
infected = ["I"]
[initial]
S = 990
I = 10
R = 0
[parameters]
beta = { value = 0.5, min = 0, max = 5 }
gamma = { value = 0.25, min = 0 }
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / (S + I + R)", new_infection = true }
recovery = { from = "I", to = "R", rate = "gamma * I" }
"""


def model_of(text):
    path = Path(tempfile.mkdtemp()) / "model.toml"
    path.write_text(text, encoding="utf-8")
    return hj.load_model(path)


def real_file(name, folder="data"):
    path = ROOT.parent / "shared" / folder / name
    if not path.exists():
        pytest.skip(f"{name} is a download that is not distributed with the project")
    return path


def assert_close(actual, expected, tolerance):
    """Within `tolerance` of the largest expected value."""
    expected = np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)


def floats(mapping):
    return {name: float(value) for name, value in mapping.items()}


def central_difference(function, x, relative_step=1e-5):
    step = relative_step * abs(x)
    return (np.asarray(function(x + step)) - np.asarray(function(x - step))) / (2 * step)


@contextlib.contextmanager
def compilations():
    """Collects one entry for each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
