"""Optimal control of prevention, PrEP and treatment, beside a forward-backward sweep that is written for it in SciPy.

    python experiments/benchmarks/control.py

Each method has processes of its own, with no cache of compiled code. A first time is the median over the processes,
and a warm one over all their later calls. The sweep is tuned first: it takes its quickest settings that give the
total to within 1e-6.
"""

import itertools
import json
import os
import subprocess
import sys
import time

import numpy as np
from scipy.integrate import odeint, simpson

import hivjax as hj

PROCESSES = 3
WARM_RUNS = 15
SAME_TOTAL = 1e-6
UNTIL = 10
START = {"S": 900.0, "P": 0.0, "U": 80.0, "T": 20.0}
UPPER = {"u1": 0.6, "u2": 0.5, "u3": 1.0}
COST = {"u1": 300.0, "u2": 200.0, "u3": 150.0}
STARTS = (0.5, 0.0, 1.0)  # shares of the way between the bounds, as hivjax takes them
MOST_SWEEPS = 200
# Times in the sweep's grid, the tolerance of its solver, the share of each update, and the change at which it stops.
SETTINGS = list(itertools.product((41, 81, 161), (1e-5, 1e-6, 1e-7), (0.3, 0.4, 0.5, 0.6, 0.7), (1e-2, 1e-3)))
FINEST = (1281, 1e-10, 0.4, 1e-6)


def flows(t, y, p):
    force = 0.4 * (1 - p.u1) * (y.U + 0.1 * y.T) / (y.S + y.P + y.U + y.T)
    return {
        "entry": hj.Flow(None, "S", 20.0),
        "infection": hj.Flow("S", "U", force * y.S, new_infection=True),
        "breakthrough": hj.Flow("P", "U", 0.1 * force * y.P, new_infection=True),
        "uptake": hj.Flow("S", "P", p.u2 * y.S),
        "stopping": hj.Flow("P", "S", 0.3 * y.P),
        "treatment": hj.Flow("U", "T", p.u3 * y.U),
        "failure": hj.Flow("T", "U", 0.1 * y.T),
        **{f"exit_{name}": hj.Flow(name, None, rate * y[name]) for name, rate in zip("SPUT", (0.02, 0.02, 0.12, 0.03))},
    }


MODEL = hj.Model(flows, initial=START, parameters=dict.fromkeys(UPPER, 0.0), infected=["U", "T"])


def ours(**options):
    bounds = {name: (0, high) for name, high in UPPER.items()}
    objective = {"cost": COST, "burden": {"U": 1, "T": 0.2}, "terminal": {"U": 1}}
    best = hj.optimal_control(MODEL, list(UPPER), bounds, UNTIL, **objective, **options)
    assert best.converged
    return best


def between(rows, step):
    """Straight lines through the rows, in plain floats, which spares NumPy's cost for each call."""
    rows = rows.tolist()
    last = len(rows) - 2

    def at(t):
        index = min(max(int(t / step), 0), last)
        share = t / step - index
        return [a + share * (b - a) for a, b in zip(rows[index], rows[index + 1])]

    return at


def state_slope(y, t, controls):
    S, P, U, T = y.tolist()
    u1, u2, u3 = controls(t)
    force = 0.4 * (1 - u1) * (U + 0.1 * T) / (S + P + U + T)
    return (
        20 - force * S - u2 * S + 0.3 * P - 0.02 * S,
        u2 * S - 0.1 * force * P - 0.32 * P,
        force * (S + 0.1 * P) - (u3 + 0.12) * U + 0.1 * T,
        u3 * U - 0.13 * T,
    )


def adjoint_slope(z, t, known):
    s, p, u, a = z.tolist()
    S, P, U, T, u1, u2, u3 = known(t)
    N = S + P + U + T
    contact = 0.4 * (1 - u1) / N
    force = contact * (U + 0.1 * T)
    harm = S * (u - s) + 0.1 * P * (u - p)
    dilution = harm * force / N
    return (
        dilution - force * (u - s) - u2 * (p - s) + 0.02 * s,
        dilution - 0.1 * force * (u - p) - 0.3 * s + 0.32 * p,
        dilution - harm * contact - 1 + (u3 + 0.12) * u - u3 * a,
        dilution - 0.1 * harm * contact - 0.2 - 0.1 * u + 0.13 * a,
    )


def sweep(points, tolerance, share, least_change, start=0.5):
    """The total, or NaN if the sweep does not settle."""
    t, step = np.linspace(0, UNTIL, points, retstep=True)
    upper, weights = (np.array(list(own.values())) for own in (UPPER, COST))
    controls = np.tile(start * upper, (points, 1))
    for _ in range(MOST_SWEEPS):
        y = odeint(state_slope, list(START.values()), t, (between(controls, step),), rtol=tolerance, atol=tolerance)
        known = between(np.hstack([y, controls]), step)
        z = odeint(adjoint_slope, [0, 0, 1, 0], t[::-1], (known,), rtol=100 * tolerance, atol=100 * tolerance)[::-1]
        (S, P, U, T), (s, p, u, a) = y.T, z.T
        harm = S * (u - s) + 0.1 * P * (u - p)
        gains = np.stack([0.4 * harm * (U + 0.1 * T) / y.sum(1), S * (s - p), U * (u - a)], axis=1)
        change = np.clip(gains / weights, 0, upper) - controls
        if np.abs(change).max() < least_change:
            squares = (controls[:-1] ** 2 + controls[:-1] * controls[1:] + controls[1:] ** 2).sum(0) * step / 3
            return U[-1] + simpson(U + 0.2 * T, dx=step) + weights @ squares / 2
        controls = controls + share * change
    return np.nan


def timed(call, runs):
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        total = call()
        seconds.append(time.perf_counter() - start)
    return seconds, total


def tuned(exact):
    right = [own for own in SETTINGS if abs(sweep(*own) / exact - 1) < SAME_TOTAL]
    return min(right, key=lambda own: min(timed(lambda: sweep(*own), 3)[0]))


METHODS = {
    "sweep in SciPy, one start": lambda settings: sweep(*settings),
    "hivjax, one start": lambda _: ours(starts=1).total,
    "sweep in SciPy, from the same three starts": lambda settings: min(sweep(*settings, own) for own in STARTS),
    "hivjax, three starts (the default)": lambda _: ours().total,
    "hivjax, all eight strategies": lambda _: ours().strategies()["total"].iloc[-1],
    "hivjax, with T at most 70": lambda _: ours(limits={"T": 70}).total,
}


def in_own_process(method, settings):
    command = [sys.executable, __file__, method, json.dumps(settings)]
    done = subprocess.run(command, env={**os.environ, "HIVJAX_CACHE": ""}, capture_output=True, text=True, check=True)
    return json.loads(done.stdout)


def main():
    exact = sweep(*FINEST)
    settings = tuned(exact)
    print(f"The finest sweep gives {exact:.7g}. The quickest that agrees has the settings {settings}.\n")
    print("| method | first call | warm call | total |")
    print("| --- | --- | --- | --- |")
    for method in METHODS:
        seconds, totals = zip(*(in_own_process(method, settings) for _ in range(PROCESSES)))
        first = np.median(np.array(seconds)[:, 0])
        warm = np.median(np.array(seconds)[:, 1:])
        print(f"| {method} | {first:.3g} s | {warm:.3g} s | {totals[0]:.7g} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps(timed(lambda: METHODS[sys.argv[1]](json.loads(sys.argv[2])), 1 + WARM_RUNS)))
