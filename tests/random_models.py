"""Seeded random epidemic models, each also written by hand in NumPy so that hivjax can be checked against it.

`draw(seed)` gives a `RandomModel`. Its `model` is for hivjax. Its other methods share no code with hivjax: the
right-hand side, the next-generation operator and the equilibria are all built from one matrix of transitions.
`DRAWS_PER_SHAPE` seeds in a row have the same `Shape`, and so share compiled code, but no numbers.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hivjax as hj

DRAWS_PER_SHAPE = 4
_HARMONICS = 40


@dataclass(frozen=True)
class Shape:
    stages: int
    vaccine: bool  # V is partly protected, which allows a backward bifurcation
    latent: bool
    recovery: str  # "none", "susceptible", "immune" or "waning"
    counter: bool  # D counts the deaths from the last stage
    incidence: str  # "mass action" or "standard"
    births: str  # "constant", "balanced" (each death is replaced) or "growing" (in proportion to the population)
    delay: str  # "none", "infectivity" (the force is that of tau ago) or "latency" (E is left after exactly tau)
    seasonal: bool

    @cached_property
    def infectious(self):
        return [f"I{k + 1}" for k in range(self.stages)]

    @cached_property
    def infected(self):
        return ["E"] * self.latent + self.infectious

    @cached_property
    def living(self):
        return ["S"] + ["V"] * self.vaccine + self.infected + ["R"] * (self.recovery in ("immune", "waning"))

    @cached_property
    def compartments(self):
        return self.living + ["D"] * self.counter

    @cached_property
    def moves(self):
        """The pairs of compartments that people move between at a constant rate, which is named after them."""
        chain = self.infectious if self.delay == "latency" else self.infected
        pairs = list(zip(chain, chain[1:])) + [("S", "V"), ("V", "S")] * self.vaccine
        pairs += [tuple(chain[:-3:-1])] * (self.stages > 2) + [("R", "S")] * (self.recovery == "waning")
        return pairs + [(chain[-1], "S" if self.recovery == "susceptible" else "R")] * (self.recovery != "none")


def draw_shape(random):
    births = random.choice(["constant", "balanced", "growing"])
    delay = random.choice(["none"] * 4 + ["infectivity", "latency"])
    return Shape(
        stages=int(random.choice([1, 1, 1, 2, 2, 3, 5, 7])),
        vaccine=bool(random.random() < 0.4),
        latent=bool(delay == "latency" or random.random() < 0.4),
        recovery=str(random.choice(["none", "susceptible", "immune", "waning"])),
        counter=bool(random.random() < 0.25),
        # With mass action a growing population has no threshold.
        incidence="standard" if births == "growing" or random.random() < 0.4 else "mass action",
        births=str(births),
        delay=str(delay),
        seasonal=bool(random.random() < 0.2),
    )


def flows_of(shape):
    """The flows, and what their delay remembers."""
    first = shape.infected[0]
    last = shape.infectious[-1]

    def pressure(t, y, p):
        total = sum(p[f"weight_{name}"] * y[name] for name in shape.infectious)
        return total / sum(y[name] for name in shape.living) if shape.incidence == "standard" else total

    def beta(t, p):
        return p.beta * (1 + p.swing * jnp.cos(2 * jnp.pi * t / p.period)) if shape.seasonal else p.beta

    def incidence(t, y, p):
        return beta(t, p) * pressure(t, y, p) * (y.S + p.leak * y.V if shape.vaccine else y.S)

    def flows(t, y, p, past):
        force = beta(t, p) * (past.earlier if shape.delay == "infectivity" else pressure(t, y, p))
        people = sum(y[name] for name in shape.living)
        births = {"constant": p.birth, "balanced": p.mu * people + p.alpha * y[last], "growing": p.birth * people}
        found = {
            "births": hj.Flow(None, "S", births[shape.births]),
            "infection": hj.Flow("S", first, force * y.S, new_infection=True),
            "aids_deaths": hj.Flow(last, "D" if shape.counter else None, p.alpha * y[last]),
            **{f"deaths_{name}": hj.Flow(name, None, p.mu * y[name]) for name in shape.living},
            **{f"{a}_{b}": hj.Flow(a, b, p[f"rate_{a}_{b}"] * y[a]) for a, b in shape.moves},
        }
        if shape.vaccine:
            found["breakthrough"] = hj.Flow("V", first, p.leak * force * y.V, new_infection=True)
        if shape.delay == "latency":
            found["onset"] = hj.Flow("E", "I1", jnp.exp(-p.mu * p.tau) * past.earlier)
        return found

    return flows, {"none": None, "infectivity": pressure, "latency": incidence}[shape.delay]


@cache
def _template(shape, names, tau="tau", order=None):
    flows, remembered = flows_of(shape)
    return hj.Model(
        flows,
        initial={name: f"start_{name}" for name in shape.compartments},
        parameters=dict.fromkeys(names, 0.5),
        infected=shape.infected,
        delays={"earlier": hj.lag(remembered, tau)} if remembered else None,
        history=dict.fromkeys(shape.infectious, 0.0) if shape.delay == "latency" else None,
        period="period" if shape.seasonal else None,
        fractional_order=order,
    )


def _as_if_varying(t, y, p):
    return p.tau + 0 * t * y.S


@dataclass(frozen=True)
class RandomModel:
    shape: Shape
    values: dict

    @cached_property
    def model(self):
        return _template(self.shape, tuple(self.values)).replace(self.values)

    def with_varying_delay(self):
        """The same model, with its delay written as one that reads the time and the state."""
        return _template(self.shape, tuple(self.values), tau=_as_if_varying).replace(self.values)

    def of_order_one(self):
        return _template(self.shape, tuple(self.values), order=1.0).replace(self.values)

    def vector(self, prefix):
        return np.array([self.values.get(f"{prefix}_{name}", 0.0) for name in self.shape.living])

    def unit(self, *names):
        return np.isin(self.shape.living, names).astype(float)

    @property
    def start(self):
        """The living compartments, which are the state of every method below."""
        return self.vector("start")

    @cached_property
    def susceptibility(self):
        return self.unit("S") + self.values["leak"] * self.unit("V")

    @cached_property
    def transitions(self):
        """The matrix of everything that is linear in the present state."""
        v = self.values
        shape = self.shape
        place = self.shape.living.index
        deaths = v["mu"] + v["alpha"] * self.unit(shape.infectious[-1])
        matrix = -np.diag(deaths)
        for a, b in shape.moves:
            matrix[[place(a), place(b)], place(a)] += v[f"rate_{a}_{b}"] * np.array([-1, 1])
        matrix[0] += {"constant": 0, "balanced": deaths, "growing": v["birth"]}[shape.births]
        return matrix

    @cached_property
    def inflow(self):
        return self.unit("S") * self.values["birth"] * (self.shape.births == "constant")

    def beta(self, t):
        v = self.values
        return v["beta"] * (1 + self.shape.seasonal * v["swing"] * np.cos(2 * np.pi * t / v["period"]))

    def pressure(self, y):
        return self.vector("weight") @ y / (y.sum() if self.shape.incidence == "standard" else 1)

    def rhs(self, t, y, earlier=None):
        """The rate of change. `earlier` is the state a time tau ago, by default the same as now."""
        v = self.values
        shape = self.shape
        earlier = y if earlier is None else earlier
        infections = (
            self.beta(t) * self.pressure(earlier if shape.delay == "infectivity" else y) * self.susceptibility * y
        )
        change = self.transitions @ y + self.inflow - infections + self.unit(shape.infected[0]) * infections.sum()
        if shape.delay == "latency":
            entered = self.beta(t - v["tau"]) * self.pressure(earlier) * (self.susceptibility @ earlier)
            change = change + (self.unit("I1") - self.unit("E")) * entered * np.exp(-v["mu"] * v["tau"])
        return change

    def solve(self, times, start=None):
        """SciPy's solution of a model without a delay, as (times, compartments)."""
        assert self.shape.delay == "none"
        start = self.start if start is None else start
        span = (times[0], times[-1])
        floor = 1e-16 * start.sum()
        return solve_ivp(self.rhs, span, start, "LSODA", times, rtol=1e-9, atol=floor).y.T

    def under(self, force):
        """The steady state under a fixed force of infection, or the steady composition, and its growth rate."""
        v = self.values
        shape = self.shape
        infection = force * (np.outer(self.unit(shape.infected[0]), self.susceptibility) - np.diag(self.susceptibility))

        def matrix(growth):
            if shape.delay != "latency":
                return self.transitions + infection
            surviving = force * np.exp(-(v["mu"] + growth) * v["tau"])
            return (
                self.transitions
                + infection
                + surviving * np.outer(self.unit("I1") - self.unit("E"), self.susceptibility)
            )

        def at(growth):
            """The state that one birth in unit time keeps up, in the frame that grows."""
            without_births = matrix(growth)
            if shape.births != "constant":
                without_births[0] -= (
                    v["birth"] if shape.births == "growing" else v["mu"] + v["alpha"] * self.unit(shape.infectious[-1])
                )
            return np.linalg.solve(growth * np.eye(len(shape.living)) - without_births, self.unit("S"))

        if shape.births == "constant":
            return v["birth"] * at(0.0), 0.0
        growth = 0.0
        if shape.births == "growing":  # Euler and Lotka's equation, above the slowest decay without births
            chain = [shape.living.index(name) for name in shape.living if name != "E" or shape.delay != "latency"]
            decay = self.transitions + infection - v["birth"] * np.outer(self.unit("S"), np.ones(len(shape.living)))
            slowest = (
                -v["mu"] if shape.delay == "latency" else np.linalg.eigvals(decay[np.ix_(chain, chain)]).real.max()
            )

            def excess(growth):
                return v["birth"] * at(growth).sum() - 1

            low = slowest + 1e-7 * v["birth"]
            high = 1.01 * v["birth"] - v["mu"]
            growth = brentq(excess, low, high, xtol=1e-15 * v["mu"]) if excess(low) > 0 else np.nan
        state = at(growth)
        return state * self.start.sum() / state.sum(), growth

    def endemic_states(self):
        """Each (state, growth rate) at which the force is the one that the state exerts, for the mean beta."""

        def surplus(log_force):
            return self.values["beta"] * self.pressure(self.under(np.exp(log_force))[0]) / np.exp(log_force) - 1

        grid = np.log(self.values["mu"]) + np.linspace(-14, 18, 250)
        signs = np.sign([surplus(log_force) for log_force in grid])
        roots = [brentq(surplus, grid[i], grid[i + 1], xtol=1e-13) for i in np.flatnonzero(signs[:-1] * signs[1:] < 0)]
        return [self.under(np.exp(root)) for root in roots]

    def rightmost_root(self, state, growth):
        """For a model without a delay, apart from the zero that a free or conserved size gives."""
        steps = 1e-30j * np.eye(len(state))
        jacobian = np.array([self.rhs(0, state + step).imag / 1e-30 for step in steps]).T
        roots = np.linalg.eigvals(jacobian) - growth
        return roots[np.argsort(np.abs(roots))][int(self.shape.births != "constant") :].real.max()

    def reproduction(self, rate=0.0):
        """The spectral radius of the next-generation operator, in Fourier modes, discounted at `rate`."""
        v = self.values
        shape = self.shape
        healthy, growth = self.under(0.0)
        chain = [
            shape.living.index(name) for name in (shape.infectious if shape.delay == "latency" else shape.infected)
        ]
        exposure = self.susceptibility @ healthy / (healthy.sum() if shape.incidence == "standard" else 1)

        def transfer(s):
            stays = np.linalg.solve(
                s * np.eye(len(chain)) - self.transitions[np.ix_(chain, chain)], np.eye(len(chain))[0]
            )
            discount = {"none": 0, "infectivity": s - growth, "latency": s + v["mu"]}[shape.delay]
            return exposure * self.vector("weight")[chain] @ stays * np.exp(-discount * v["tau"])

        modes = np.arange(-_HARMONICS, _HARMONICS + 1) if shape.seasonal else np.zeros(1)
        season = np.eye(len(modes)) + v["swing"] / 2 * (np.eye(len(modes), k=1) + np.eye(len(modes), k=-1))
        transfers = [transfer(rate + 2j * np.pi * mode / v["period"]) for mode in modes]
        return v["beta"] * np.abs(np.linalg.eigvals(season * transfers)).max()


def draw(seed):
    shape = draw_shape(np.random.default_rng([0, seed // DRAWS_PER_SHAPE]))
    random = np.random.default_rng([1, seed])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    fastest = between(1e-2, 1e2)
    people = between(1, 1e9)
    mu = fastest * between(1e-5, 1e-1)
    values = {"mu": mu, "alpha": between(mu / 3, fastest) * (random.random() < 0.8), "beta": 1.0}
    values |= {
        f"rate_{a}_{b}": between(max(mu, 1e-2 * fastest) if a in shape.infected else mu, fastest)
        for a, b in shape.moves
    }
    values |= {f"weight_{name}": between(0.03, 1) for name in shape.infectious}
    values |= {"leak": between(0.03, 0.6), "swing": random.uniform(0.05, 0.6)}
    values |= {"tau": between(0.1, 3) / fastest, "period": between(0.5, 20) / fastest}
    values["birth"] = mu * between(0.7, 3) * (people if shape.births == "constant" else 1)
    share = between(1e-6, 0.3)
    values |= {f"start_{name}": 0.0 for name in shape.compartments} | {
        "start_S": people * (1 - share),
        "start_I1": people * share,
    }
    unscaled = RandomModel(shape, values)
    r0 = between(0.3, 0.97) if random.random() < 0.35 else between(1.05, 15)
    return replace(unscaled, values=values | {"beta": r0 / unscaled.reproduction()})
