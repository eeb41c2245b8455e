"""Models with memory: delays that the state sets, a fractional order, and gamma kernels.

    pip install jitcdde numba
    python experiments/benchmarks/memory.py [PART ...] [--members N]

With no PART, all are run. Each result is a row of a Markdown table, and each time is the median of warm runs. An error
is the largest over a few members, relative to each compartment's peak, against a solution in SciPy or NumPy.
"""

import argparse
import contextlib
import functools
import io
import math
import multiprocessing
import statistics
import tempfile
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import hivjax as hj  # isort: skip  (it turns on 64-bit mode before the peers use JAX)
import numpy as np
import peers
import workloads
from run import in_fresh_process, row
from scipy.integrate import solve_ivp
from scipy.special import gammainc
from stratified import from_text
from workloads import TIGHT, Workload, around

TARGET = 1e-5
CHECKED = 8  # members whose error is measured. Each reference takes seconds
ROUNDS = 5
SPREAD = 0.25
YEARLY = np.arange(101.0)
SICA_START = np.array([100.0, 10, 5, 2])
ORDERS = (0.7, 0.95)
ADAMS_STEPS = np.unique(np.round(2 ** np.arange(2, 10, 1 / 8)).astype(int)).tolist()  # in a year, about 9% apart
ADAMS_MEMBERS = 64  # that are timed, since all would take minutes

SIS = """
[initial]
I = 10
[parameters]
beta = 0.5
gamma = 0.2
k = 0.004
[flows]
infection = { to = "I", rate = "beta * (1000 - I) * lag(I, 1 + k * I, 1 + 1000 * k) / 1000" }
recovery = { from = "I", rate = "gamma * I" }
"""


class Load(Workload):
    """Its `exact` has the first few members."""

    def with_exact(self, solve: Callable[[dict, np.ndarray], np.ndarray]) -> "Load":
        self.exact = np.array([solve(self.member(i), self.times) for i in range(min(CHECKED, self.members))])
        return self

    def error(self, result: np.ndarray) -> float:
        worst = np.max(np.abs(result[: len(self.exact)] - self.exact) / np.abs(self.exact).max(axis=1, keepdims=True))
        return float(worst) if np.isfinite(worst) else np.inf

    def simulate(self, rtol: float = TARGET) -> hj.Solution:
        solution = hj.simulate(self.model, self.params, self.times, rtol=rtol)
        if not solution.ok.all():
            raise RuntimeError(solution.message)
        return solution


class Peer(NamedTuple):
    setting: str
    error: float
    run: Callable[[], object]
    members: int  # that `run` solves


def medians(*runs: Callable[[], object]) -> list[float]:
    """Each is run once before. They take turns, so that a busy spell on the machine cannot favour one."""
    rounds = [[timeit.timeit(run, number=1) for run in runs] for _ in range(1 + ROUNDS)]
    return [statistics.median(column) for column in zip(*rounds[1:])]


def rewritten(name: str, old: str, new: str) -> str:
    """The file of a model in the catalogue, with one phrase replaced."""
    text = hj.model_text(hj.load_model(name))
    if old not in text:
        raise RuntimeError(f"The file of {name} has no {old!r}.")
    return text.replace(old, new)


def against(load: Load, peer: Peer) -> None:
    """hivjax gets the target as its rtol, or a tighter one if that misses."""
    tolerances = [rtol for rtol in peers.TOLERANCES if rtol <= TARGET]
    rtol, error = peers.loosest(tolerances, lambda rtol: load.error_of(load.simulate(rtol)), TARGET)
    if rtol is None:
        raise RuntimeError("hivjax did not meet the error at any tolerance.")
    ours, theirs = medians(lambda: load.simulate(rtol), peer.run)
    theirs *= load.members / peer.members
    setting = peer.setting + f" (timed on {peer.members} members)" * (peer.members < load.members)
    row(f"{load.members} {load.name}, rtol {rtol:g}", ours, error, setting, theirs, peer.error, f"{theirs / ours:.2f}x")


# Delays that the state sets


class Lagged(NamedTuple):
    """For SciPy and JiTCDDE alike. Each function takes numbers or symbols."""

    name: str
    text: str
    start: list[float]
    remembered: int  # the compartment that is delayed
    lag: Callable  # of the state and the parameters
    limits: Callable  # of the lag, from the parameters
    slope: Callable  # of the state, the delayed value and the parameters
    constants: Callable = lambda p: {}  # worked out once for each member


def lagged_models() -> list[Lagged]:
    sis = Lagged(
        name="SIS, lag 1 + k I",
        text=SIS,
        start=[10.0],
        remembered=0,
        lag=lambda y, p: 1 + p["k"] * y[0],
        limits=lambda p: (1.0, 1 + 1000 * p["k"]),
        slope=lambda y, past, p: [p["beta"] * (1000 - y[0]) * past / 1000 - p["gamma"] * y[0]],
    )
    vertical = Lagged(
        name="vertical_delay, lag tau (1 + 0.1 I / N)",
        text=rewritten("vertical_delay", "lag(I, tau)", "lag(I, tau * (1 + 0.1 * I / (S + I + A)), 1.1 * tau)"),
        start=[4000.0, 10000.0, 1000.0],
        remembered=1,
        lag=lambda y, p: p["tau"] * (1 + 0.1 * y[1] / (y[0] + y[1] + y[2])),
        limits=lambda p: (p["tau"], 1.1 * p["tau"]),
        slope=lambda y, past, p: workloads.vertical_slope(y, p["born"] * past, p),
        constants=lambda p: {"born": p["gamma"] * np.exp(-p["d"] * p["tau"])},
    )
    return [sis, vertical]


def exact_lagged(lagged: Lagged, p: dict, times: np.ndarray) -> np.ndarray:
    """The method of steps, in pieces as long as the shortest lag."""
    p = p | lagged.constants(p)
    length = lagged.limits(p)[0]
    pieces = []

    def at(t: float) -> np.ndarray:
        return pieces[min(int(t / length), len(pieces) - 1)](t) if t > 0 and pieces else np.array(lagged.start)

    def slope(t: float, y: np.ndarray) -> list:
        return lagged.slope(y, at(t - lagged.lag(y, p))[lagged.remembered], p)

    for k in range(int(times[-1] / length) + 1):
        pieces.append(solve_ivp(slope, (k * length, (k + 1) * length), at(k * length), **TIGHT).sol)
    return np.array([at(t) for t in times])


def jitcdde_peer(lagged: Lagged, load: Load, pool: ProcessPoolExecutor) -> Peer:
    from jitcdde import jitcdde, t, y
    from symengine import Symbol

    columns = {"longest": lagged.limits(load.params)[1], **load.params, **lagged.constants(load.params)}
    p = {name: Symbol(f"p{i}") for i, name in enumerate(columns)}
    state = [y(i) for i in range(len(lagged.start))]
    slopes = lagged.slope(state, y(lagged.remembered, t - lagged.lag(state, p)), p)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(tempfile.mkdtemp()):
        warnings.simplefilter("ignore")
        dde = jitcdde(slopes, control_pars=list(p.values()), max_delay=columns["longest"].max(), verbose=False)
        dde.compile_C = functools.partial(dde.compile_C, simplify=False, do_cse=True)
        module = str(Path(dde.save_compiled(f"lagged_{len(state)}.so", overwrite=True)).resolve())
    rows = np.column_stack(list(columns.values()))

    def run(rtol: float, members: int = load.members) -> np.ndarray:
        parts = np.array_split(rows[:members], 4 * peers.CORES)
        jobs = [pool.submit(peers._jitcdde_members, module, part, 0, lagged.start, load.times, rtol) for part in parts]
        return np.concatenate([job.result() for job in jobs])

    rtol, error = peers.loosest(peers.TOLERANCES, lambda rtol: load.error(run(rtol, CHECKED)), TARGET)
    if rtol is None:
        raise RuntimeError("JiTCDDE did not meet the error at any tolerance.")
    return Peer(f"JiTCDDE, rtol {rtol:g}", error, lambda: run(rtol), load.members)


def delays(members: int = 1024) -> None:
    with ProcessPoolExecutor(peers.CORES, multiprocessing.get_context("spawn")) as pool:
        for lagged in lagged_models():
            model = from_text(lagged.text)
            load = Load(lagged.name, model, around(model, model.parameters, SPREAD, members), YEARLY, TARGET)
            against(load.with_exact(functools.partial(exact_lagged, lagged)), jitcdde_peer(lagged, load, pool))


# A fractional order


def fractional_sica(members: int, years: float = 100) -> Load:
    sica = hj.load_model("sica")
    text = 'fractional_order = "order"\n' + rewritten("sica", "[parameters]\n", "[parameters]\norder = 0.85\n")
    orders = np.random.default_rng(1).uniform(*ORDERS, members)
    orders[: len(ORDERS)] = ORDERS  # so that both ends are among the members that are checked
    params = around(sica, sica.parameters, SPREAD, members) | {"order": orders}
    return Load("fractional sica", from_text(text), params, np.linspace(0, years, len(YEARLY)), TARGET)


def exact_fractional(p: dict, times: np.ndarray) -> np.ndarray:
    """t^(a - 1) / Gamma(a) is the integral of sin(pi a) / pi s^-a exp(-s t) over s, here by trapezoids in log s.

    Each node is a stiff ODE. This gives the solution to about 1e-8.
    """
    order = p["order"]
    spacing = 0.5
    rates = np.exp(np.arange(-28, 30, spacing))
    weights = spacing * np.sin(np.pi * order) / np.pi * rates ** (1 - order)
    weights[0] /= -np.expm1(-spacing * (1 - order))  # all slower nodes, which do not decay within the run either
    size = len(SICA_START)

    def state(parts: np.ndarray) -> np.ndarray:
        return SICA_START + parts.reshape(-1, size).sum(0)

    def slope(t: float, parts: np.ndarray) -> np.ndarray:
        return np.kron(weights, workloads.sica_slope(state(parts), p)) - rates.repeat(size) * parts

    def jacobian(t: float, parts: np.ndarray) -> np.ndarray:
        own = np.imag(workloads.sica_slope(state(parts)[:, None] + 1e-20j * np.eye(size), p)) / 1e-20
        return np.kron(np.outer(weights, np.ones(len(rates))), own) - np.diag(rates.repeat(size))

    start = np.zeros(size * len(rates))
    solved = solve_ivp(slope, (0, times[-1]), start, "BDF", times, jac=jacobian, rtol=1e-10, atol=1e-12)
    return np.array([state(parts) for parts in solved.y.T])


def adams_solver(load: Load) -> Callable[[int, int], np.ndarray]:
    """Diethelm, Ford and Freed's predictor-corrector. One vectorised pass over the past gives both of its sums."""
    import numba

    names = ["order", "Lambda", "mu", "beta", "phi", "eta_C", "eta_A", "omega", "rho", "alpha", "d"]
    rows = np.column_stack([load.params[name] for name in names])

    @numba.njit(fastmath=True)
    def slope(y, p):
        S, I, C, A = y
        _, Lambda, mu, beta, phi, eta_C, eta_A, omega, rho, alpha, d = p
        infection = beta * (I + eta_C * C + eta_A * A) * S
        return (
            Lambda - infection - mu * S,
            infection - (rho + phi + mu) * I + omega * C + alpha * A,
            phi * I - (omega + mu) * C,
            rho * I - (alpha + mu + d) * A,
        )

    @numba.njit(fastmath=True)
    def sums(rectangles, trapezoids, S, I, C, A):
        pS = pI = pC = pA = cS = cI = cC = cA = 0.0
        for j in range(len(S)):
            pS += rectangles[j] * S[j]
            pI += rectangles[j] * I[j]
            pC += rectangles[j] * C[j]
            pA += rectangles[j] * A[j]
            cS += trapezoids[j] * S[j]
            cI += trapezoids[j] * I[j]
            cC += trapezoids[j] * C[j]
            cA += trapezoids[j] * A[j]
        return (pS, pI, pC, pA), (cS, cI, cC, cA)

    @numba.njit(fastmath=True)
    def member(p, per_year, result):
        order = p[0]
        steps = per_year * (len(result) - 1)
        ago = np.arange(steps + 2.0)
        once = (ago / per_year) ** order / math.gamma(order + 1)  # the kernel's integral, and its second over a step
        twice = once * ago / (order + 1)
        # The weights of the slopes, from the oldest to the latest.
        rectangles = (once[1:-1] - once[:-2])[::-1].copy()
        trapezoids = (twice[2:] - 2 * twice[1:-1] + twice[:-2])[::-1].copy()
        past = np.empty((4, steps + 1))
        y = SICA_START.copy()
        result[0] = y
        for n in range(1, steps + 1):
            past[0, n - 1], past[1, n - 1], past[2, n - 1], past[3, n - 1] = slope(y, p)
            first = steps - n
            predicted, corrected = sums(
                rectangles[first:], trapezoids[first:], past[0, :n], past[1, :n], past[2, :n], past[3, :n]
            )
            for i in range(4):
                y[i] = SICA_START[i] + predicted[i]
            latest = slope(y, p)
            before_the_start = twice[n + 1] - twice[n] - once[n]  # the half of the first slope's weight that is not due
            for i in range(4):
                y[i] = SICA_START[i] + corrected[i] - before_the_start * past[i, 0] + twice[1] * latest[i]
            if n % per_year == 0:
                result[n // per_year] = y

    @numba.njit(parallel=True)
    def ensemble(rows, per_year, outputs):
        result = np.empty((len(rows), outputs, 4))
        for i in numba.prange(len(rows)):
            member(rows[i], per_year, result[i])
        return result

    return lambda per_year, members: ensemble(rows[:members], per_year, len(load.times))


def fractional(members: int = 1024) -> None:
    load = fractional_sica(members).with_exact(exact_fractional)
    run = adams_solver(load)
    per_year, error = peers.loosest(ADAMS_STEPS, lambda per_year: load.error(run(per_year, CHECKED)), TARGET)
    if per_year is None:
        raise RuntimeError("The Adams method did not meet the error with any step.")
    timed = min(members, ADAMS_MEMBERS)
    against(load, Peer(f"Adams in Numba, step 1/{per_year}", error, lambda: run(per_year, timed), timed))


def horizon(members: int = 1024) -> None:
    """Each has a process of its own, which holds no reference solution, so that its peak memory is the solver's."""
    row("workload", "hivjax (s)", "its error", "peak memory (GB)", "ratio of times")
    seconds = []
    for years in (100, 1000):
        found = in_fresh_process(
            f"import memory\nload = memory.fractional_sica({members}, {years})\n"
            "result = {'seconds': memory.medians(load.simulate)[0]}"
        )
        seconds.append(found["seconds"])
        load = fractional_sica(members, years).with_exact(exact_fractional)
        label = f"{members} {load.name}, {years} years"
        row(label, seconds[-1], load.error_of(load.simulate()), found["gb"], f"{seconds[-1] / seconds[0]:.2f}x")


# Gamma kernels


def heun_staged(p: dict, times: np.ndarray, shape: float, scale: float, cutoff: float, per_year: int) -> np.ndarray:
    """The past is straight between the steps, and the kernel is integrated exactly against that."""
    h = 1 / per_year
    back = math.ceil(cutoff / h) + 1
    lags = h * np.arange(-1, back + 1)
    within = np.clip(lags, 0, cutoff) / scale
    twice_integrated = lags * gammainc(shape, within) - shape * scale * gammainc(shape + 1, within)
    weights = np.diff(twice_integrated, 2)[::-1] / h / gammainc(shape, cutoff / scale)
    steps = round(times[-1] * per_year)
    path = np.tile([30.0, 10, 2, 1], (back + steps, 1))  # the state after n steps is at back - 1 + n

    def slope(n: int) -> np.ndarray:
        window = path[n : n + back]
        return np.array(workloads.staged_slope(window[-1], (weights @ window)[1:], math.sin(n * h), math.cos(n * h), p))

    for n in range(steps):
        first = slope(n)
        path[back + n] = path[back + n - 1] + h * first
        path[back + n] += h / 2 * (slope(n + 1) - first)
    return path[back - 1 + np.round(times * per_year).astype(int)]


def exact_gamma(shape: float, scale: float, cutoff: float | str, p: dict, times: np.ndarray) -> np.ndarray:
    """Richardson's extrapolation from two steps, which is good to about 1e-7."""
    coarse, fine = (heun_staged(p, times, shape, scale, p.get(cutoff, cutoff), per_year) for per_year in (200, 400))
    return (4 * fine - coarse) / 3


def kernels(members: int = 4096) -> None:
    row("workload", "hivjax (s)", "its error", "ratio to the uniform kernel")
    usual = workloads.build("staged_vertical", members)
    loads = [Load("uniform(0, h)", usual.model, usual.params, usual.times, TARGET).with_exact(workloads.exact_staged)]
    for numbers in ((2, 0.4, "h"), (2.5, 0.3, 5)):
        kernel = "gamma({}, {}, {})".format(*numbers)
        model = from_text(rewritten("staged_vertical", "uniform(0, h)", kernel))
        load = Load(kernel, model, usual.params, usual.times, TARGET)
        loads.append(load.with_exact(functools.partial(exact_gamma, *numbers)))
    seconds = medians(*(load.simulate for load in loads))
    for load, own in zip(loads, seconds):
        row(f"{members} staged_vertical, {load.name}", own, load.error_of(load.simulate()), f"{own / seconds[0]:.2f}x")


PARTS = {part.__name__: part for part in (delays, fractional, horizon, kernels)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--members", type=int, help="in place of each part's own number; at least 2")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    chosen = [name for name in PARTS if name in (arguments.parts or PARTS)]
    if {"delays", "fractional"} & set(chosen):
        row("workload", "hivjax (s)", "its error", "peer", "peer (s)", "its error", "ratio")
    for name in chosen:
        PARTS[name](*[arguments.members] if arguments.members else [])


if __name__ == "__main__":
    main()
