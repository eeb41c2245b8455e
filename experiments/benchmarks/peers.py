"""The other solvers, each at its best: compiled once, on all cores, with the loosest setting that meets the error."""

import contextlib
import functools
import io
import multiprocessing
import os
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import workloads
from workloads import CHECKED, Workload

CORES = len(os.sched_getaffinity(0))
TOLERANCES = [float(f"{10 ** (-k / 4):.2g}") for k in range(16, 37)]


def best_time(run, repeats: int = 7, budget: float = 8.0, least: int = 2) -> float:
    """The least time of several warm calls."""
    times = []
    while len(times) < repeats and (len(times) < least or sum(times) < budget):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def loosest(settings, error_at, target):
    return next(((setting, error) for setting in settings if (error := error_at(setting)) <= target), (None, None))


def diffrax_member(load: Workload, method: str = "Tsit5", **options):
    """One member's solution, as a function of its parameters and the tolerance."""
    import diffrax

    slope, start = workloads.equations(load)

    def one(p, rtol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: slope(y, p, jnp)),
            getattr(diffrax, method)(),
            0,
            load.times[-1],
            None,
            jax.tree.map(jnp.asarray, start),
            p,
            saveat=diffrax.SaveAt(ts=jnp.asarray(load.times)),
            stepsize_controller=diffrax.PIDController(rtol, rtol),
            **options,
        ).ys

    return one


def second_compartment(solution):
    return solution[1] if isinstance(solution, tuple) else solution[:, 1]


def diffrax_batch(load: Workload, method: str = "Tsit5"):
    """Many members' solutions in one compiled call, left on the device."""
    one = diffrax_member(load, method, max_steps=10**6, throw=False)
    return jax.jit(jax.vmap(one, (0, None)))


def diffrax_solver(load: Workload, method: str = "Tsit5"):
    solve = diffrax_batch(load, method)
    pool = ThreadPoolExecutor(CORES)
    states = sum(np.size(part) for part in jax.tree.leaves(workloads.equations(load)[1]))

    def run(rtol, tile, members=load.members):
        result = np.empty((members, len(load.times), states))

        def work(first):
            parts = jax.tree.leaves(solve({k: v[first : first + tile] for k, v in load.params.items()}, rtol))
            column = 0
            for part in (np.asarray(part).reshape(*part.shape[:2], -1) for part in parts):
                result[first : first + tile, :, column : column + part.shape[2]] = part
                column += part.shape[2]

        list(pool.map(work, range(0, members, tile)))
        return result

    return run


def diffrax_peer(load: Workload, method: str = "Tsit5") -> dict:
    run = diffrax_solver(load, method)
    rtol, error = loosest(TOLERANCES, lambda rtol: load.error(run(rtol, 64, 64)), load.target)
    tiles = (16, 64, 256) if not load.name.startswith("sica") else (64, 128, 256, load.members)
    tile = min(tiles, key=lambda tile: best_time(lambda: run(rtol, tile), 3, 2.0))
    return {
        "setting": f"diffrax {method}, rtol {rtol:g}, tiles of {tile}",
        "error": error,
        "run": lambda: run(rtol, tile),
        "members": load.members,
    }


def stiff_diffrax_peer(load: Workload) -> dict:
    """The fastest of diffrax's stiff solvers. They are compared on one tile, as tuning them all would take long."""

    def one_tile(method: str) -> float:
        run = diffrax_solver(load, method)
        rtol = loosest(TOLERANCES, lambda rtol: load.error(run(rtol, 64, 64)), load.target)[0]
        return np.inf if rtol is None else best_time(lambda: run(rtol, 64, 64), 2)

    return diffrax_peer(load, min(("Kvaerno3", "Kvaerno4", "Kvaerno5"), key=one_tile))


def _equations(name: str, nodes: int):
    import symengine
    from jitcdde import t, y

    if name == "vertical_delay":
        names = ["Q0", "d", "beta", "delta", "alpha", "tau", "gamma", "epsilon"]
        p = {key: symengine.Symbol(f"p{i}") for i, key in enumerate([*names, "born"])}
        return workloads.vertical_slope([y(0), y(1), y(2)], p["born"] * y(1, t - p["tau"]), p), p
    p = {key: symengine.Symbol(f"p{i}") for i, key in enumerate(["beta1.mean", "beta2.mean", "beta3.mean", "h"])}
    at, weights = np.polynomial.legendre.leggauss(nodes)
    averages = [sum(w / 2 * y(i, t - p["h"] * (x + 1) / 2) for x, w in zip(at, weights)) for i in (1, 2, 3)]
    return workloads.staged_slope([y(i) for i in range(4)], averages, symengine.sin(t), symengine.cos(t), p), p


def _jitcdde_members(module: str, rows: np.ndarray, delay_column: int, start: list, times: np.ndarray, rtol: float):
    """Runs in a worker process. It calls the compiled module through JiTCDDE's own interface."""
    from jitcdde import jitcdde
    from symengine import Symbol

    warnings.simplefilter("ignore")
    if module not in _LOADED:
        symbols = [Symbol(f"p{i}") for i in range(rows.shape[1])]
        _LOADED[module] = jitcdde(
            n=len(start), module_location=module, control_pars=symbols, max_delay=20.0, verbose=False
        )
    dde = _LOADED[module]
    result = np.empty((len(rows), len(times), len(start)))
    for row, out in zip(rows, result):
        dde.purge_past()
        dde.max_delay = row[delay_column]
        dde.constant_past(start, time=0.0)
        dde.set_integration_parameters(rtol=rtol, atol=1e-10, first_step=0.01)
        dde.set_parameters(*row)
        dde.adjust_diff()
        out[0] = start
        for k in range(1, len(times)):
            out[k] = dde.integrate(times[k])
    return result


_LOADED: dict = {}


def jitcdde_solver(load: Workload, nodes: int):
    from jitcdde import jitcdde

    slopes, symbols = _equations(load.name, nodes)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(tempfile.mkdtemp()):
        warnings.simplefilter("ignore")
        dde = jitcdde(slopes, control_pars=list(symbols.values()), max_delay=20.0, verbose=False)
        # save_compiled compiles, and this makes it share the look-ups into the past between the terms.
        dde.compile_C = functools.partial(dde.compile_C, simplify=False, do_cse=True)
        module = str(Path(dde.save_compiled(overwrite=True)).resolve())
    columns = dict(load.params)
    if load.name == "vertical_delay":
        columns["born"] = columns["gamma"] * np.exp(-columns["d"] * columns["tau"])
    rows = np.column_stack([columns[name] for name in symbols])
    vertical = load.name == "vertical_delay"
    fixed = (
        list(symbols).index("tau" if vertical else "h"),
        [4000.0, 10000.0, 1000.0] if vertical else [30.0, 10.0, 2.0, 1.0],
    )
    pool = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))

    def run(rtol, members=load.members):
        jobs = [
            pool.submit(_jitcdde_members, module, part, *fixed, load.times, rtol)
            for part in np.array_split(rows[:members], 8)
        ]
        return np.concatenate([job.result() for job in jobs])

    return run


def jitcdde_peer(load: Workload) -> dict:
    for nodes in [0] if load.name == "vertical_delay" else [5, 6, 7, 8, 10, 12, 16, 20, 24, 32]:
        run = jitcdde_solver(load, nodes)
        if load.error(run(1e-7, CHECKED)) <= load.target:
            rtol, error = loosest(TOLERANCES, lambda rtol, run=run: load.error(run(rtol, CHECKED)), load.target)
            setting = f"JiTCDDE, rtol {rtol:g}" + (f", {nodes} Gauss nodes" if nodes else "")
            members = load.members // 8 if nodes else load.members
            return {
                "setting": setting,
                "error": error,
                "run": functools.partial(run, rtol, members),
                "members": members,
            }
    raise RuntimeError("JiTCDDE did not meet the error with any number of nodes.")


def numba_solver(load: Workload):
    """Cohorts on a grid of T / m, trapezoids in age, and Richardson extrapolation over m and 2 m."""
    import numba

    c = load.member(0)
    S0, beta1, beta2, acute, duration, eta = (c[k] for k in ("S0", "beta1", "beta2", "acute", "acute_duration", "eta"))
    leave_I = c["mu"] + c["eta"] + c["gamma1"]
    leave_A = c["mu"] + c["rho"] + c["gamma2"]

    @numba.njit(fastmath=True)
    def member(p, T, m, times):
        h = T / m
        steps = (int(times[-1] / T) + 1) * m
        old = int(12 / T + 1) * m  # the initial density is negligible past 12
        age = h * np.arange(steps + old + 2)
        catch_I = S0 * (beta1 + acute * np.exp(-age / duration))
        catch_A = np.full(len(age), S0 * beta2)
        onset = np.full(len(age), eta)
        stay_I = np.full(len(age), np.exp(-leave_I * h))
        stay_A = np.full(len(age), np.exp(-leave_A * h))
        I = np.zeros(len(age))
        A = np.zeros(len(age))  # trapezoid masses; the cohort born at step n is at steps - n
        I[steps : steps + old] = h * np.exp(-age[:old])
        I[steps] /= 2
        before = np.zeros((steps + 1, 2))
        after = np.zeros((steps + 1, 2))
        after[0, 0] = I.sum()
        born = (I[steps:] * catch_I[: old + 2]).sum()
        I[steps] = I[steps] + h / 2 * born
        A[steps] = h / 2 * eta * after[0, 0]
        for n in range(1, steps + 1):
            first = steps - n
            living_I = I[first + 1 : steps + old]
            living_A = A[first + 1 : steps + 1]
            force = progress = total_I = total_A = 0.0
            for j in range(len(living_I)):
                living_I[j] *= stay_I[j]
                force += catch_I[j + 1] * living_I[j]
                progress += onset[j + 1] * living_I[j]
                total_I += living_I[j]
            for j in range(len(living_A)):
                living_A[j] *= stay_A[j]
                force += catch_A[j + 1] * living_A[j]
                total_A += living_A[j]
            gain = h / 2 * (catch_I[0] + catch_A[0] * h / 2 * eta)
            born = (force + catch_A[0] * h / 2 * progress) / (1 - gain)
            onsets = progress + h / 2 * eta * born
            I[first] = h / 2 * born
            A[first] = h / 2 * onsets
            before[n, 0] = total_I + I[first]
            before[n, 1] = total_A + A[first]
            after[n] = before[n]
            if n % m == 0:
                I[first:] *= 1 - p
                after[n, 0] *= 1 - p
                born = (I[first:] * catch_I[: len(I) - first]).sum() + S0 * beta2 * after[n, 1]
                onsets = onsets * (1 - p)
            I[first] += h / 2 * born
            A[first] += h / 2 * onsets
        result = np.zeros((len(times), 2))
        for k in range(len(times)):  # cubic interpolation inside one period
            period = int(times[k] / T)
            left = min(max(int(times[k] / h) - 1, period * m), period * m + m - 3)
            for a in range(left, left + 4):
                weight = 1.0
                for b in range(left, left + 4):
                    weight *= 1.0 if a == b else (times[k] / h - b) / (a - b)
                result[k] += weight * (after[a] if a == period * m else before[a])
        return result

    @numba.njit(parallel=True)
    def ensemble(p, T, h, times):
        result = np.empty((len(p), len(times), 2))
        for i in numba.prange(len(p)):
            m = max(4, int(T[i] / h) + 1)
            result[i] = (4 * member(p[i], T[i], 2 * m, times) - member(p[i], T[i], m, times)) / 3
        return result

    return lambda h, members: ensemble(load.params["p"][:members], load.params["T"][:members], h, load.times)


def numba_peer(load: Workload) -> dict:
    run = numba_solver(load)
    h = 0.02
    members = 128
    while (error := load.error(run(h, CHECKED))) > load.target:  # the order, 4, gives the longest step that should do
        h *= (0.92 * load.target / error) ** (1 / 4)
    setting = f"Numba with Richardson extrapolation, step {h:.2g}"
    return {"setting": setting, "error": error, "run": lambda: run(h, members), "members": members}


def scipy_fits(prevalence: list[np.ndarray], starts: int = 8):
    """A function that fits `national` to each series by least_squares on a Numba model, and returns the RMSEs."""
    pool = ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))
    return lambda rows=prevalence: np.array(list(pool.map(_scipy_fit, rows, [starts] * len(rows))))


@functools.cache
def _numba_national():
    import numba

    @numba.njit(fastmath=True)
    def slope(t, S, I, C, A, x):
        N = S + I + C + A
        access = 1 / (1 + np.exp(-(t - 2008) / 2))
        risk = x[0] * (1 - x[3] / (1 + np.exp(-(t - x[4]) / 2))) * np.exp(-x[1] * (1 - S / N))
        infection = risk * (I + 0.04 * C + 1.3 * A) / N * S
        mu = 1 / 35
        treated = x[5] * access * I - 0.09 * C
        back = 0.33 * access * A
        return (
            mu * (N - S) - infection,
            infection - (0.1 + mu) * I - treated + back,
            treated - mu * C,
            0.1 * I - back - (mu + 1) * A,
        )

    @numba.njit(fastmath=True)
    def residuals(z, y):
        x = z.copy()
        h = 0.5
        x[2] = np.exp(z[2])
        S = 1 - x[2]
        I = x[2]
        C = 0.0
        A = 0.0
        found = np.empty(len(y))
        for n in range(2 * len(y) - 1):
            if n % 2 == 0:
                found[n // 2] = 100 * (1 - S / (S + I + C + A)) - y[n // 2]
            t = 1990 + n * h
            a = slope(t, S, I, C, A, x)
            b = slope(t + h / 2, S + h / 2 * a[0], I + h / 2 * a[1], C + h / 2 * a[2], A + h / 2 * a[3], x)
            c = slope(t + h / 2, S + h / 2 * b[0], I + h / 2 * b[1], C + h / 2 * b[2], A + h / 2 * b[3], x)
            d = slope(t + h, S + h * c[0], I + h * c[1], C + h * c[2], A + h * c[3], x)
            S = S + h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            I = I + h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
            C = C + h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
            A = A + h / 6 * (a[3] + 2 * b[3] + 2 * c[3] + d[3])
        return found

    return residuals


def _scipy_fit(y: np.ndarray, starts: int) -> float:
    from scipy.optimize import least_squares

    low = np.array([0.02, 0, np.log(1e-5), 0, 1985, 0])
    high = np.array([3, 300, np.log(0.4), 1, 2015, 3])
    near = np.log(y[0] / 100)
    firsts = np.random.default_rng(0).uniform(
        [0.1, 0, near - 0.5, 0.1, 1990, 0.05], [1.2, 20, near + 0.3, 0.9, 2010, 1], (starts, 6)
    )
    fits = (least_squares(_numba_national(), first, bounds=(low, high), x_scale="jac", args=(y,)) for first in firsts)
    return min(np.sqrt(2 * fit.cost / len(y)) for fit in fits)
