"""The ensembles that are timed, and tight solutions of them by SciPy, written apart from hivjax."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hivjax as hj

CHECKED = 48  # members whose error is measured, for hivjax and the peers alike
TIGHT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11, "dense_output": True}


@dataclass
class Workload:
    name: str
    model: hj.Model
    params: dict[str, np.ndarray]
    times: np.ndarray
    target: float
    exact: np.ndarray | None = None  # (checked members, times, compartments)

    @property
    def members(self) -> int:
        return len(next(iter(self.params.values())))

    def member(self, index: int) -> dict[str, float]:
        defaults = {name: float(parameter.value) for name, parameter in self.model.parameters.items()}
        return defaults | {name: float(values[index]) for name, values in self.params.items()}

    def error(self, result: np.ndarray) -> float:
        """The largest error over the checked members, relative to each compartment's peak."""
        if self.exact is None:
            self.exact = np.array([EXACT[self.name](self.member(i), self.times) for i in range(CHECKED)])
        worst = np.max(np.abs(result[:CHECKED] - self.exact) / np.abs(self.exact).max(axis=1, keepdims=True))
        return float(worst) if np.isfinite(worst) else np.inf

    def error_of(self, solution: hj.Solution) -> float:
        return self.error(np.stack([solution[name][:CHECKED] for name in self.model.compartments], axis=-1))


def around(model: hj.Model, names, spread: float, members: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {name: model.parameters[name].value * rng.uniform(1 - spread, 1 + spread, members) for name in names}


def build(name: str, members: int | None = None) -> Workload:
    model = hj.load_model(name, "acute" if name == "pulse_art" else None)
    if name == "sica":
        return Workload(name, model, around(model, model.parameters, 0.5, members or 8192), np.arange(101.0), 1e-5)
    if name == "vertical_delay":
        return Workload(name, model, around(model, model.parameters, 0.25, members or 4096), np.arange(201.0), 1e-5)
    if name == "staged_vertical":
        varied = ["beta1.mean", "beta2.mean", "beta3.mean", "h"]
        return Workload(name, model, around(model, varied, 0.25, members or 4096), np.arange(101.0), 1e-5)
    return Workload(name, model, around(model, ["p", "T"], 0.25, members or 1024), np.arange(31.0), 1e-4)


def sica_slope(y, p):
    S, I, C, A = y
    infection = p["beta"] * (I + p["eta_C"] * C + p["eta_A"] * A) * S
    return [
        p["Lambda"] - infection - p["mu"] * S,
        infection - (p["rho"] + p["phi"] + p["mu"]) * I + p["omega"] * C + p["alpha"] * A,
        p["phi"] * I - (p["omega"] + p["mu"]) * C,
        p["rho"] * I - (p["alpha"] + p["mu"] + p["d"]) * A,
    ]


def vertical_slope(y, matured, p):
    S, I, A = y
    infection = p["beta"] * S * I / (S + I + A)
    return [
        p["Q0"] - infection - p["d"] * S,
        p["epsilon"] * matured + infection - (p["d"] + p["delta"]) * I,
        p["delta"] * I + (1 - p["epsilon"]) * matured - (p["d"] + p["alpha"]) * A,
    ]


def staged_slope(y, averages, sine, cosine, p):
    S, I, J, A = y
    betas = [p["beta1.mean"] + 1e-5 * sine, p["beta2.mean"] + 1e-4 * sine, p["beta3.mean"] + 1e-4 * sine]
    infection = S * sum(beta * average for beta, average in zip(betas, averages))
    mu, onward = 0.7 + 0.2 * sine, 0.02 + 0.002 * cosine
    return [
        50 + 2 * sine - infection - mu * S,
        infection - (mu + onward) * I + (0.01 + 0.001 * sine) * (I + J + A),
        onward * I - (mu + onward) * J,
        onward * J - (0.8 + 0.2 * sine) * A,
    ]


def method_of_steps(slope, start, delay, times):
    pieces, state = [lambda t: start], start
    for k in range(int(times[-1] / delay) + 1):
        past = pieces[-1]
        solved = solve_ivp(
            lambda t, y, past=past: slope(t, y, past(t - delay)), (k * delay, (k + 1) * delay), state, **TIGHT
        )
        pieces.append(solved.sol)
        state = solved.y[:, -1]
    return np.array([pieces[1 + int(t / delay)](t) for t in times])


def exact_sica(p, times):
    return solve_ivp(lambda t, y: sica_slope(y, p), (0, times[-1]), [100, 10, 5, 2], **TIGHT).sol(times).T


def exact_vertical(p, times):
    born = p["gamma"] * np.exp(-p["d"] * p["tau"])
    start = np.array([4000.0, 10000, 1000])
    return method_of_steps(lambda t, y, past: vertical_slope(y, born * past[1], p), start, p["tau"], times)


def exact_staged(p, times):
    def slope(t, y, past):  # the window averages are states of their own
        return [*staged_slope(y[:4], y[4:], np.sin(t), np.cos(t), p), *((y[1:4] - past[1:4]) / p["h"])]

    return method_of_steps(slope, np.array([30.0, 10, 2, 1, 10, 2, 1]), p["h"], times)[:, :4]


def exact_pulse(p, times):
    """With these rates the totals I and A, and I weighted by its acute infectiousness, obey a linear ODE."""
    leave, fade = p["mu"] + p["eta"] + p["gamma1"], 1 / p["acute_duration"]
    incidence = p["S0"] * np.array([p["beta1"], p["beta2"], p["acute"]])
    rates = np.array(
        [incidence - [leave, 0, 0], [p["eta"], -p["mu"] - p["rho"] - p["gamma2"], 0], incidence - [0, 0, leave + fade]]
    )
    cycle = np.diag([1 - p["p"], 1, 1 - p["p"]]) @ expm(rates * p["T"])
    start = np.array([1, 0, 1 / (1 + fade)])
    pulses = np.floor(times / p["T"]).astype(int)
    return np.array(
        [expm(rates * (t - n * p["T"])) @ np.linalg.matrix_power(cycle, n) @ start for t, n in zip(times, pulses)]
    )[:, :2]


EXACT = {
    "sica": exact_sica,
    "vertical_delay": exact_vertical,
    "staged_vertical": exact_staged,
    "pulse_art": exact_pulse,
}
