"""Time hivjax beside its peers, on this machine's default JAX device.

    python experiments/benchmarks/run.py [PART ...] [--prevalence WORLD_BANK_FILE]

With no PART, all are run. Each result is printed as a row of a Markdown table.
"""

import argparse
import functools
import json
import platform
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import hivjax as hj  # isort: skip  (it turns on 64-bit mode before the peers use JAX)
import jax
import numpy as np
import peers
import workloads
from peers import best_time

HERE = Path(__file__).parent
RESULTS = HERE.parent / "results"
STEPS = [1 / n for n in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 32)]  # outputs are yearly, so only these differ
workload = functools.cache(workloads.build)


def row(*cells) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def side_by_side(*runs, rounds: int = 3) -> list[float]:
    """Each one's best time. They take turns, so that a busy spell on the machine cannot favour one."""
    return np.min([[best_time(run, 5, 1.0, least=1) for run in runs] for _ in range(rounds)], axis=0).tolist()


def simulate(load, model=None, **accuracy):
    return hj.simulate(model or load.model, load.params, load.times, **accuracy)


def best_step(load) -> float:
    return peers.loosest(STEPS, lambda dt: load.error_of(simulate(load, dt=dt)), load.target)[0]


def in_fresh_process(code: str) -> dict:
    """Run `code`, which sets `result`, and add the process's peak memory."""
    script = (
        "import json, re, time, hivjax as hj, jax, numpy as np, workloads\n" + code + "\n"
        "result['gb'] = int(re.search(r'VmHWM:\\s*(\\d+)', "
        "open('/proc/self/status').read())[1]) / 1e6\nprint(json.dumps(result))"
    )
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=HERE, text=True).splitlines()[-1])


def against(name: str, make_peer, rounds: int = 3) -> None:
    load = workload(name)
    error, peer = load.error_of(simulate(load, rtol=load.target)), make_peer(load)
    ours, theirs = side_by_side(lambda: simulate(load, rtol=load.target), peer["run"], rounds=rounds)
    theirs *= load.members / peer["members"]
    setting = peer["setting"] + f" (timed on {peer['members']} members)" * (peer["members"] < load.members)
    row(f"{load.members} {name}", ours, error, setting, theirs, peer["error"], f"{theirs / ours:.1f}x")


def solvers() -> None:
    row("workload", "hivjax (s)", "its error", "peer", "peer (s)", "its error", "ratio")
    against("sica", peers.diffrax_peer, rounds=6)
    against("vertical_delay", peers.jitcdde_peer)
    against("staged_vertical", peers.jitcdde_peer)


def ages() -> None:
    against("pulse_art", peers.numba_peer, rounds=2)


def overheads() -> None:
    row("what", "time (s)", "against", "time (s)", "ratio")
    for name in ("sica", "vertical_delay"):
        load = workload(name)
        dt, path = best_step(load), Path(tempfile.mkdtemp()) / "model.toml"
        path.write_text(hj.model_text(load.model))
        runs = [functools.partial(simulate, load, model, rtol=load.target) for model in (None, hj.load_model(path))]
        chosen, fixed = side_by_side(runs[0], functools.partial(simulate, load, dt=dt), rounds=4)
        row(f"{name} without dt", chosen, f"the best dt, {dt:.3g}", fixed, chosen / fixed)
        # The difference is smaller than the noise in a best time, so this is the median over pairs of calls.
        python, from_file = np.transpose([[timeit.timeit(run, number=1) for run in runs] for _ in range(41)])
        row(f"{name} from a file", np.median(from_file), "in Python", np.median(python), np.median(from_file / python))

    def total(params):
        return hj.simulate(load.model, params, load.times, dt=dt)["I"][:, -1].sum()

    forward, backward = jax.jit(total), jax.jit(jax.grad(total))
    plain, tuned, jitted, traced = side_by_side(
        lambda: simulate(load, dt=dt),
        lambda: hj.derivatives(load.model, "final:I", load.params, times=load.times, dt=dt),
        lambda: jax.block_until_ready(forward(load.params)),
        lambda: jax.block_until_ready(backward(load.params)),
    )
    row("gradient by hj.derivatives", tuned, "hj.simulate", plain, tuned / plain)
    row("gradient by jax.jit(jax.grad(...))", traced, "jax.jit(...)", jitted, traced / jitted)


def first_calls() -> None:
    row("first call", "time (s)")
    for name in ("sica", "vertical_delay", "staged_vertical", "pulse_art"):
        found = in_fresh_process(
            f"load = workloads.build({name!r}, {16 if name == 'pulse_art' else 0}); "
            "simulate = hj.simulate; t = time.perf_counter()\n"
            "simulate(load.model, load.params, load.times, rtol=load.target); result = {'s': time.perf_counter() - t}"
        )
        row(name + " (16 members)" * (name == "pulse_art"), found["s"])


def scaling() -> None:
    row("vertical_delay, dt = 0.25", "time (s)", "peak memory (GB)")
    for label, members, years, stretch in (
        ("base", 4096, 200, 1),
        ("10x members", 40960, 200, 1),
        ("10x horizon", 4096, 2000, 1),
        ("10x delay", 4096, 200, 10),
    ):
        found = in_fresh_process(
            "from peers import best_time; load = workloads.build('vertical_delay', "
            f"{members}); load.params['tau'] *= {stretch}\n"
            "model = load.model.replace({'tau': hj.Parameter(14.0, 0)})\n"
            "result = "
            f"{{'s': best_time(lambda: hj.simulate(model, load.params, np.arange({years} + 1.0), dt=0.25), 3)}}"
        )
        row(label, found["s"], found["gb"])
    found = in_fresh_process(
        "load = workloads.build('sica', 10**6); t = time.perf_counter()\n"
        "hj.summarize(load.model, load.params, load.times, rtol=1e-5, reduce={'peak': lambda s: s['I'].max()})\n"
        "result = {'s': time.perf_counter() - t}"
    )
    row("a million sica members, summarised (with compilation)", found["s"], found["gb"])
    found = in_fresh_process(
        "model = hj.load_model('vertical_delay'); t = time.perf_counter()\n"
        "jax.grad(lambda p: hj.simulate(model, p, [200], dt=0.002)['I'][0])({n: "
        "p.value for n, p in model.parameters.items()})['tau'].item()\n"
        "result = {'s': time.perf_counter() - t}"
    )
    row("gradient of 100,000 steps (with compilation)", found["s"], found["gb"])


def thresholds() -> None:
    row("R0 for", "time (s)", "simulating them (s)", "ratio")
    for name, members in (("sica", 10_000), ("staged_vertical", 512), ("pulse_art", 64)):
        load = workload(name, members)
        times = side_by_side(
            functools.partial(hj.r0, load.model, load.params),
            functools.partial(simulate, load, rtol=load.target),
            rounds=2,
        )
        row(f"{members} {name}", *times, times[0] / times[1])


def sobol() -> None:
    found = in_fresh_process("""
model, times = hj.load_model('vertical_delay'), np.arange(201.0)
ranges = {n: (0.75 * p.value, 1.25 * p.value) for n, p in model.parameters.items()}
from peers import best_time
whole = best_time(lambda: hj.sobol(model, 'I', ranges, 8192, times=times, rtol=1e-5), 3)
sets = hj.sample(ranges, 8192 * 10, design='sobol')
result = {'s': whole, 'solver': best_time(lambda: hj.simulate(model, sets, times, outputs=['I'], rtol=1e-5), 3)}
""")
    row(
        "Sobol, 8192 base samples",
        f"{found['s']:.2f} s",
        f"{1 - found['solver'] / found['s']:.0%} outside the solver",
        f"{found['gb']:.2f} GB",
    )


def fits(prevalence: Path | None) -> None:
    if prevalence is None:
        print("fits: skipped, since no World Bank file was given with --prevalence")
        return
    rows = {place: s for place, s in hj.read_locations(prevalence).items() if len(s) and s.value.max() >= 1}
    model, theirs = hj.load_model("national"), peers.scipy_fits([s.value for s in rows.values()])

    def ours():
        return np.array(
            [
                f.rmse
                for f in hj.fit_locations(model, {p: {"prevalence_percent": s} for p, s in rows.items()}).fits.values()
            ]
        )

    ratio = ours() / theirs()
    times = side_by_side(ours, theirs, rounds=1)
    row(
        f"{len(rows)} national fits",
        times[0],
        "SciPy and Numba",
        times[1],
        f"{times[1] / times[0]:.1f}x",
        f"RMSE ratio {ratio.min():.3f} to {ratio.max():.3f}",
    )


def precision() -> None:
    import matplotlib.pyplot as plt

    axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    for ax, name in zip(axes, ("sica", "vertical_delay")):
        load = workload(name)
        row(f"{name} in float32", load.error_of(simulate(load, dtype="float32")))
        if name == "sica":
            label, peer = "diffrax", functools.partial(peers.diffrax_solver(load), tile=128)
        else:
            label, peer = "JiTCDDE", peers.jitcdde_solver(load, 0)
        for series, colour, run, error in (
            ("hivjax", "#0072B2", lambda r, load=load: simulate(load, rtol=r), load.error_of),
            (label, "#D55E00", peer, load.error),
        ):
            points = [
                (error(run(rtol)), best_time(functools.partial(run, rtol), 5, 1.0, least=1))
                for rtol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
            ]
            ax.loglog(*zip(*points), "o-", color=colour, label=series)
        ax.set(title=f"{load.members} {name}", xlabel="largest error, relative to the peak", ylabel="warm time (s)")
        ax.legend(frameon=False)
    RESULTS.mkdir(exist_ok=True)
    hj.plot.save(axes[0], RESULTS / "work_precision.png", overwrite=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--prevalence", type=Path, help="the World Bank's SH.DYN.AIDS.ZS, release 2017-02-01")
    options = parser.parse_args()
    parts = {f.__name__: f for f in (solvers, ages, overheads, first_calls, scaling, thresholds, sobol, precision)}
    parts["fits"] = functools.partial(fits, options.prevalence)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", hj.HivjaxWarning)  # the search for the best step tries ones that are too coarse
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {peers.CORES} cores"
    )
    for name in options.parts or parts:
        start = time.perf_counter()
        parts[name]()
        print(f"({name}: {time.perf_counter() - start:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
