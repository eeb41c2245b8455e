"""With the work divided as for a GPU, the CPU gives the same answers, and a wide tile does only what needs one."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, assert_close, model_of

import hivjax as hj
from hivjax.runtime import tiles

DECAY = '[initial]\ny = 1\n[parameters]\nk = 0.5\n[equations]\ny = "-k * y"'
OSCILLATOR = 'signed = true\n[initial]\nx = 1\nv = 0\n[parameters]\nw = 1\n[equations]\nx = "v"\nv = "-w**2 * x"'


@pytest.fixture
def calls(monkeypatch):
    """The width of each compiled call, and whether it is on the device or was left to the CPU."""
    monkeypatch.setenv("HIVJAX_AS_GPU", "8")
    seen = []
    compiled = tiles._compiled

    class Counted:
        def __init__(self, *key):
            self.call = compiled(*key)
            self.record = (key[4], "cpu" if key[-1].default_device else "device")

        def __getattr__(self, name):
            return getattr(self.call, name)

        def __call__(self, *arrays):
            seen.append(self.record)
            return self.call(*arrays)

    monkeypatch.setattr(tiles, "_compiled", Counted)
    return seen


def on_device(calls):
    return [width for width, where in calls if where == "device"]


def test_the_pilot_stays_on_the_cpu_and_the_members_are_hardly_padded(calls):
    k = np.linspace(0.1, 2, 5000)
    assert_close(hj.simulate(model_of(DECAY), {"k": k}, [1, 3])["y"], np.exp(-np.outer(k, [1, 3])), 1e-6)
    assert on_device(calls) == [5120]
    assert len(calls) > 1 and all(width <= 64 for width, where in calls if where == "cpu")


@pytest.mark.parametrize("piece_bytes", [2**28, 700_000, 1], ids=["whole", "in pieces", "member by member"])
def test_large_results_come_back_complete_even_while_something_else_is_traced(calls, monkeypatch, piece_bytes):
    monkeypatch.setattr("hivjax.runtime.transfers._PIECE_BYTES", piece_bytes)
    k, times = np.linspace(0.1, 2, 250), np.linspace(0, 1, 1001)
    model = model_of(DECAY)
    scaled = jax.jit(lambda scale: scale * hj.simulate(model, {"k": k}, times, dt=0.01)["y"])(2.0)
    assert_close(scaled, 2 * np.exp(-np.outer(k, times)), 1e-8)
    assert on_device(calls) == [256]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a real GPU's memory cannot be made small")
def test_tiles_fit_the_memory_and_a_member_that_cannot_is_refused(calls, monkeypatch):
    k = np.linspace(0.1, 2, 3000)
    model = model_of(DECAY)
    monkeypatch.setenv("HIVJAX_AS_GPU", "0.004")
    slopes = hj.derivatives(model, "y", {"k": k}, times=np.linspace(0, 1, 101), dt=0.01)["k"]
    assert_close(slopes[:, -1], -np.exp(-k), 1e-8)
    assert len(on_device(calls)) > 1 and 2 * 101 * 8 * max(on_device(calls)) < 4e6
    monkeypatch.setenv("HIVJAX_AS_GPU", "1e-6")
    with pytest.raises(hj.HivjaxError, match="One member needs"):
        hj.simulate(model, {"k": k}, [1], dt=0.1)
    monkeypatch.setenv("HIVJAX_AS_GPU", "yes")
    with pytest.raises(hj.HivjaxError, match="HIVJAX_AS_GPU"):
        hj.simulate(model, {"k": k}, [1], dt=0.1)


def test_a_traced_ensemble_is_one_tile(calls):
    k = np.linspace(0.1, 2, 300)
    model = model_of(DECAY)

    def total(k):
        return hj.simulate(model, {"k": k}, [1], dt=0.02)["y"].sum()

    assert_close(jax.grad(total)(k), -np.exp(-k), 1e-8)
    program = str(jax.make_jaxpr(total)(k))
    assert "f64[1,300]" in program and "f64[1,64]" not in program


def test_a_wide_tile_does_not_wait_for_its_slowest_members(calls):
    w = np.where(np.arange(400) % 100 == 7, 40.0, 1.0)
    solution = hj.simulate(model_of(OSCILLATOR), {"w": w}, [5], method="implicit", rtol=1e-4)
    assert_close(solution["x"][:, 0], np.cos(5 * w), 1e-3)
    assert calls[0] == (448, "device") and calls[1][1] == "cpu"


def test_a_fit_leaves_its_finalists_to_the_cpu(calls):
    data = {"y": hj.Series([1, 2, 3], np.exp([-0.3, -0.6, -0.9]))}
    model = model_of(DECAY)
    assert hj.fit(model, data, ["k"]).params["k"] == pytest.approx(0.3, rel=1e-5)
    assert not on_device(calls)
    assert hj.fit(model, data, ["k"], starts=200).params["k"] == pytest.approx(0.3, rel=1e-5)
    assert set(on_device(calls)) == {256} and calls[-1][1] == "cpu"


def test_searches_that_a_wide_tile_gives_up_on_are_finished_apart(calls, monkeypatch):
    monkeypatch.setattr("hivjax.dynamics.refinement._BRIEF_SEARCH", 3)
    model = hj.load_model("sica")
    beta = np.linspace(0.002, 0.02, 150)
    found = hj.equilibrium(model, {"beta": beta})["S"]
    assert_close(found * beta, hj.thresholds(model, {"beta": 0.01}, names="S_star")["S_star"] * 0.01, 1e-7)
    assert len(on_device(calls)) == 2


def test_the_stability_weights_of_a_tile_are_one_call_of_the_host(monkeypatch):
    from hivjax.catalogue import bounds

    tiles_solved = []
    solve = bounds._solve_programmes
    monkeypatch.setattr(bounds, "_solve_programmes", lambda rows: tiles_solved.append(len(rows)) or solve(rows))
    model = hj.load_model("staged_vertical")
    h = np.linspace(0.5, 1, 8)
    margins = hj.thresholds(model, {"h": h}, names="stability_margin")["stability_margin"]
    assert tiles_solved == [8]
    assert margins[3] == pytest.approx(hj.thresholds(model, {"h": h[3]}, names="stability_margin")["stability_margin"])


def test_fits_and_sensitivities_in_single_precision():
    model = model_of(DECAY)
    k = np.array([0.2, 1.0])
    slopes = hj.derivatives(model, "final:y", {"k": k}, times=[2], dtype="float32")["k"]
    assert 1e-12 < np.abs(slopes + 2 * np.exp(-2 * k)).max() < 1e-5
    assert hj.prcc(model, "final:y", {"k": (0.1, 1)}, 64, times=[2], dtype="float32")["prcc"]["k"] == pytest.approx(-1)
    with pytest.raises(hj.HivjaxError, match="full precision"):
        hj.elasticities(hj.load_model("sica"), "R0", dtype="float32")
    times = np.arange(1.0, 9)
    logistic = solve_ivp(lambda t, y: 0.7 * y * (1 - y), (0, 8), [0.01], t_eval=times, rtol=1e-12, atol=1e-14).y[0]
    growth = model_of('[initial]\ny = 0.01\n[parameters]\nr = 0.3\n[equations]\ny = "r * y * (1 - y)"')
    fitted = hj.fit(growth, {"y": hj.Series(times, logistic)}, ["r"], dtype="float32")
    assert fitted.converged and fitted.params["r"] == pytest.approx(0.7, rel=1e-5)


@pytest.mark.slow
def test_the_command_for_a_gpus_owner_passes_its_rehearsal():
    command = [sys.executable, ROOT / "experiments" / "benchmarks" / "gpu.py", "--members", "512"]
    if jax.default_backend() == "cpu":
        assert "no GPU" in subprocess.run(command, capture_output=True, text=True).stderr
    assert subprocess.check_output([*command, "--rehearse"], text=True).count("\n| ") == 9
