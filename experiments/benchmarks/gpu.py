"""Check hivjax on this machine's GPU against its CPU, and time both beside diffrax. It takes a few minutes.

    pip install -e ".[cuda]" diffrax
    python experiments/benchmarks/gpu.py

It prints a Markdown table, and fails if the GPU's values differ from the CPU's. With `--rehearse` it needs no GPU:
the CPU then divides the work as a GPU would, which checks the values and says nothing of a GPU's speed.
"""

import argparse
import functools
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import hivjax as hj  # isort: skip  (it turns on 64-bit mode before the peers use JAX)
import jax
import numpy as np
import peers
import workloads

SAME_STEPS = 1e-9  # the relative difference allowed where both devices do the same arithmetic
SAME_OPTIMUM = 1e-3  # and between two searches for an optimum
SINGLE_PRECISION = 1e-3
FEWEST_STARTS = 256  # hivjax leaves a search with half as many to the CPU


class Task(NamedTuple):
    name: str
    run: Callable[[], np.ndarray]
    allowed: float
    reference: Callable[[], np.ndarray] | None = None  # on the CPU, if it is not the same run
    load: workloads.Workload | None = None  # if diffrax can do it too


def ensemble(load: workloads.Workload, **options) -> np.ndarray:
    solution = hj.simulate(load.model, load.params, load.times, **options)
    return solution[list(load.model.compartments)[1]]


def tasks(members: int) -> list[Task]:
    small = workloads.build("sica", 4 * members)
    strata = workloads.build("cascade_72", members)
    delayed = workloads.build("vertical_delay", members)
    data = {"I": hj.synthesize(small.model, "I", np.arange(1, 30), params={"beta": 0.003}, spread=0.05)}
    starts = max(members // 8, FEWEST_STARTS)

    def gradient() -> np.ndarray:
        return hj.derivatives(delayed.model, "final:I", delayed.params, times=[100], dt=0.5)["beta"]

    def fit() -> np.ndarray:
        found = hj.fit(small.model, data, ["beta", "phi"], starts=starts)
        return np.array(list(found.params.values()))

    return [
        *(
            Task(
                f"{load.members} {load.name}",
                functools.partial(ensemble, load, rtol=load.target),
                SAME_STEPS,
                load=load,
            )
            for load in (small, strata)
        ),
        Task(
            f"{members} {strata.name} in float32",
            functools.partial(ensemble, strata, dtype="float32"),
            SINGLE_PRECISION,
            functools.partial(ensemble, strata, rtol=strata.target),
        ),
        Task(f"{members} {delayed.name}", functools.partial(ensemble, delayed, rtol=delayed.target), SAME_STEPS),
        Task("their gradient", gradient, SAME_STEPS),
        Task(f"R0 of {small.members} sica", lambda: hj.r0(small.model, small.params), SAME_STEPS),
        Task(f"a fit from {starts} starts", fit, SAME_OPTIMUM),
    ]


def warm_time(run: Callable[[], object]) -> float:
    """The same rule for hivjax and for its peer."""
    return peers.best_time(run, repeats=3, budget=5.0, least=1)


def timed(run: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The result, and the best warm time."""
    return np.asarray(run()), warm_time(run)


def diffrax_time(load: workloads.Workload) -> float:
    """On the default device, with all members in one call, and the loosest tolerance that meets the error."""
    run = peers.diffrax_solver(load)
    rtol, _ = peers.loosest(peers.TOLERANCES, lambda rtol: load.error(run(rtol, 64, 64)), load.target)
    solve = peers.diffrax_batch(load)
    pinned = jax.sharding.SingleDeviceSharding(jax.devices()[0], memory_kind="pinned_host")

    def on_host() -> list[np.ndarray]:
        """Left in pinned memory, which is the quickest way back."""
        return [np.asarray(part) for part in jax.device_put(jax.tree.leaves(solve(load.params, rtol)), pinned)]

    on_host()  # compiles
    return warm_time(on_host)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=16384, help="in an ensemble; at least 512")
    parser.add_argument("--rehearse", action="store_true", help="without a GPU")
    options = parser.parse_args()
    if options.members < 512:
        parser.error("--members must be at least 512, since hivjax leaves small batches to the CPU")
    if options.rehearse:
        os.environ["HIVJAX_AS_GPU"] = "8"
    elif jax.default_backend() == "cpu":
        sys.exit('JAX finds no GPU. Install it with pip install -e ".[cuda]", or pass --rehearse.')
    start = time.perf_counter()
    device = "the CPU, tiled as a GPU" if options.rehearse else jax.devices()[0].device_kind
    print(f"hivjax {hj.__version__}, JAX {jax.__version__}, {device}, {peers.CORES} CPU cores\n")
    print(
        "| work | device (s) | CPU (s) | diffrax on the device (s) | difference from the CPU |\n" + "| --- " * 5 + "|"
    )
    failed = []
    for task in tasks(options.members):
        found, device_time = timed(task.run)
        with jax.default_device(jax.devices("cpu")[0]):
            expected, cpu_time = timed(task.reference or task.run)
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        peer = f"{diffrax_time(task.load):.3g}" if task.load else ""
        print(f"| {task.name} | {device_time:.3g} | {cpu_time:.3g} | {peer} | {difference:.1e} |", flush=True)
        if not difference <= task.allowed:
            failed.append(task.name)
    print(f"\nIt took {time.perf_counter() - start:.0f} s.")
    if failed:
        sys.exit(f"The device's values differ from the CPU's for: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
