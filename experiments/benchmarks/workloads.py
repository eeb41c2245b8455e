"""The ensembles that are timed, and tight solutions of them by SciPy, written apart from hivjax."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from stratified import KINDS, from_text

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

    def member(self, index: int) -> dict:
        defaults = {name: parameter.value for name, parameter in self.model.parameters.items()}
        return defaults | {name: float(values[index]) for name, values in self.params.items()}

    def solve_exactly(self, p: dict) -> np.ndarray:
        return EXACT[self.name](p, self.times) if self.name in EXACT else exact_stratified(self, p, self.times)

    def error(self, result: np.ndarray) -> float:
        """The largest error over the checked members, relative to each compartment's peak."""
        if self.exact is None:
            self.exact = np.array([self.solve_exactly(self.member(i)) for i in range(CHECKED)])
        worst = np.max(np.abs(result[:CHECKED] - self.exact) / np.abs(self.exact).max(axis=1, keepdims=True))
        return float(worst) if np.isfinite(worst) else np.inf

    def error_of(self, solution: hj.Solution) -> float:
        return self.error(side_by_side([solution[name][:CHECKED] for name in self.model.compartments]))


def side_by_side(compartments) -> np.ndarray:
    """Arrays of (members, times, ...) as one of (members, times, states)."""
    return np.concatenate([np.reshape(part, (*part.shape[:2], -1)) for part in compartments], axis=-1)


def around(model: hj.Model, names, spread: float, members: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    return {name: model.parameters[name].value * rng.uniform(1 - spread, 1 + spread, members) for name in names}


# Target cells, infected cells, a latent reservoir and virus, by the day. Virus is cleared in an hour.
WITHIN_HOST = """
[initial]
T = 1e6
I = 1
L = 0
V = 100
[parameters]
supply = 1e4
infectivity = 2.4e-8
death = 1
burst = 3000
clearance = 23
activation = 5e-4
[equations]
T = "supply - 0.01 * T - infectivity * T * V"
I = "0.999 * infectivity * T * V - death * I + 0.8 * activation * L"
L = "0.001 * infectivity * T * V - activation * L"
V = "burst * I - clearance * V"
"""


def within_host_slope(y, p):
    T, I, L, V = y
    infection = p["infectivity"] * T * V
    return [
        p["supply"] - 0.01 * T - infection,
        0.999 * infection - p["death"] * I + 0.8 * p["activation"] * L,
        0.001 * infection - p["activation"] * L,
        p["burst"] * I - p["clearance"] * V,
    ]


def stratified_kind(name: str):
    """For a name such as `cascade_72`, which ends in the number of states: the kind, and its number of groups."""
    kind, _, states = name.rpartition("_")
    return (KINDS[kind], int(states) // KINDS[kind].states_per_group) if states.isdigit() else None


def equations(load: Workload):
    """For the peers: the slope as a function of (y, varied parameters, array module), and the initial state."""
    if (found := stratified_kind(load.name)) is not None:
        kind, groups = found
        fixed = {name: value for name, value in load.member(0).items() if name not in load.params}
        return lambda y, p, xp: kind.slope(y, fixed | p, xp), kind.start(groups)
    if load.name == "within_host":
        return lambda y, p, xp: xp.stack(within_host_slope(y, p)), np.array([1e6, 1, 0, 100])
    return lambda y, p, xp: xp.stack(sica_slope(y, p)), np.array([100.0, 10, 5, 2])


def flattened(slope, start):
    """The same equations for one flat vector, which may hold numbers or symbols."""
    if not isinstance(start, tuple):
        return lambda y, p: slope(y, p, np), start
    ends = np.cumsum([part.size for part in start])[:-1]

    def flat_slope(y, p):
        parts = tuple(part.reshape(like.shape) for part, like in zip(np.split(y, ends), start))
        return np.concatenate([change.ravel() for change in slope(parts, p, np)])

    return flat_slope, np.concatenate([part.ravel() for part in start])


def build(name: str, members: int | None = None) -> Workload:
    if (found := stratified_kind(name)) is not None:
        kind, groups = found
        model = kind.model(groups)
        return Workload(name, model, around(model, kind.varied, 0.25, members or 2048), np.arange(51.0), 1e-5)
    if name == "within_host":
        model = from_text(WITHIN_HOST)
        return Workload(
            name, model, around(model, model.parameters, 0.25, members or 1024), 73 * np.arange(101.0), 1e-5
        )
    if name == "sica_2000_outputs":
        return replace(build("sica", members), name=name, times=np.linspace(0, 100, 2000))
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
    mu = 0.7 + 0.2 * sine
    onward = 0.02 + 0.002 * cosine
    return [
        50 + 2 * sine - infection - mu * S,
        infection - (mu + onward) * I + (0.01 + 0.001 * sine) * (I + J + A),
        onward * I - (mu + onward) * J,
        onward * J - (0.8 + 0.2 * sine) * A,
    ]


def method_of_steps(slope, start, delay, times):
    pieces = [lambda t: start]
    state = start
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


def exact_gradient(load: Workload, name: str) -> float:
    """Of the first member's sum of squares of its second compartment, by the logarithm of one parameter."""
    p = load.member(0)
    first, second = (np.size(part) for part in equations(load)[1][:2])
    solutions = (load.solve_exactly(p | {name: p[name] * np.exp(step)}) for step in (1e-4, -1e-4))
    up, down = ((solution[:, first : first + second] ** 2).sum() for solution in solutions)
    return (up - down) / 2e-4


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
    leave = p["mu"] + p["eta"] + p["gamma1"]
    fade = 1 / p["acute_duration"]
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


def exact_stratified(load: Workload, p, times):
    slope, start = flattened(*equations(load))
    return solve_ivp(lambda t, y: slope(y, p), (0, times[-1]), start, **TIGHT).sol(times).T


def exact_within_host(p, times):
    start = [1e6, 1, 0, 100]
    return solve_ivp(
        lambda t, y: within_host_slope(y, p), (0, times[-1]), start, "LSODA", times, rtol=1e-11, atol=1e-9
    ).y.T


EXACT = {
    "within_host": exact_within_host,
    "sica_2000_outputs": exact_sica,
    "sica": exact_sica,
    "vertical_delay": exact_vertical,
    "staged_vertical": exact_staged,
    "pulse_art": exact_pulse,
}
