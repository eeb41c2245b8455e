"""heyoka, a Taylor integrator with a SIMD batch mode, at its best: `fast_math`, all cores, and its best settings."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import workloads
from peers import CORES, TOLERANCES, best_time, loosest
from workloads import CHECKED, Workload

LARGEST_UNROLLED = 100  # states; beyond, the code without `compact_mode` takes minutes to compile for each setting


def heyoka_solver(load: Workload, tolerance: float, width: int, compact: bool):
    import heyoka

    slope, start = workloads.flattened(*workloads.equations(load))
    state = np.array(heyoka.make_vars(*(f"y{i}" for i in range(len(start)))), object)
    changes = slope(state, {name: heyoka.par[i] for i, name in enumerate(load.params)})
    starts = np.repeat(start[:, None], width, axis=1)
    compiled = heyoka.taylor_adaptive_batch(
        list(zip(state, changes)), starts, tol=tolerance, fast_math=True, compact_mode=compact
    )
    integrators = [copy.deepcopy(compiled) for _ in range(CORES)]
    values = np.array(list(load.params.values()))
    grid = np.repeat(load.times[:, None], width, axis=1)
    pool = ThreadPoolExecutor(CORES)

    def run(members=load.members):
        result = np.empty((len(load.times), len(start), members))  # members last, as heyoka gives them

        def work(core):
            integrator = integrators[core]
            for first in np.array_split(range(0, members, width), CORES)[core]:
                integrator.set_time(0.0)
                integrator.state[:] = starts
                integrator.pars[:] = values[:, first : first + width]
                result[..., first : first + width] = integrator.propagate_grid(grid)[-1]

        list(pool.map(work, range(CORES)))
        return np.moveaxis(result, -1, 0)

    return run


def heyoka_peer(load: Workload) -> dict:
    import heyoka

    lanes = heyoka.recommended_simd_size()
    checked = -(-CHECKED // lanes) * lanes
    tolerance, _ = loosest(
        [1e-3, 3e-4, *TOLERANCES], lambda tol: load.error(heyoka_solver(load, tol, lanes, True)(checked)), load.target
    )
    states = len(workloads.flattened(*workloads.equations(load))[1])
    modes = (True, False) if states <= LARGEST_UNROLLED else (True,)
    settings = itertools.product([lanes * n for n in (1, 2, 4, 8)], modes)
    runs = {setting: heyoka_solver(load, tolerance, *setting) for setting in settings}
    rounds = [{setting: best_time(run, 3, 1.0, least=1) for setting, run in runs.items()} for _ in range(2)]
    timed = {setting: min(times[setting] for times in rounds) for setting in runs}
    width, compact = min(timed, key=timed.get)
    run = runs[width, compact]
    return {
        "setting": f"heyoka, tol {tolerance:g}, batches of {width}" + ", compact" * compact,
        "error": load.error(run()),
        "run": run,
        "members": load.members,
    }
