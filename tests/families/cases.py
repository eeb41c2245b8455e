"""What the families share: a drawn case, and what follows from its right-hand side and its steady states."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import SimpleNamespace

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq

import hivjax as hj

MARGIN = 0.03  # how far every case is from a threshold, or from a change of stability
_LEAST_DAMPING = 0.01  # of a root's size: nearer the imaginary axis, some parameter is close to a Hopf point
_DEEPEST_TROUGH = 1e-6  # of a compartment's peak: the default tolerance of a simulation cannot follow a deeper one


def between(random, low, high):
    """Evenly over the decades."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_r0(random, spreads):
    return between(random, 1.05, 15) if spreads else between(random, 0.3, 0.96)


def spectral_radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def roots_on(function, grid):
    """One root for each change of sign. `function` takes the whole grid at once."""
    signs = np.sign(function(grid))
    changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    return [brentq(function, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-14) for i in changes]


class Shape:
    """A model without its numbers. A family adds `names`, `infected` and the `flows` for hivjax."""

    period = None

    @property
    def initial(self):
        return {name: f"start_{name}" for name in self.names}


@cache
def _template(shape, parameters):
    return hj.Model(
        shape.flows,
        initial=shape.initial,
        parameters=dict.fromkeys(parameters, 0.5),
        infected=shape.infected,
        period=shape.period,
    )


@dataclass(frozen=True)
class Case:
    shape: Shape
    values: dict

    @cached_property
    def p(self):
        return SimpleNamespace(**self.values)

    @cached_property
    def model(self):
        return _template(self.shape, tuple(self.values)).replace(self.values)

    @property
    def start(self):
        return np.array([self.values[f"start_{name}"] for name in self.shape.names])

    def vector(self, state):
        """A state from hivjax, in the order of `shape.names`."""
        return np.concatenate([np.ravel(state[name]) for name in self.shape.initial])

    def scaled(self, name, factor):
        return replace(self, values=self.values | {name: factor * self.values[name]})


class SteadyCase(Case):
    """A model with constant rates.

    A family adds `rhs(y)`, `r0`, `disease_free`, `endemic_states()`, and `tuned`: the parameters that set its
    thresholds.
    """

    neutral = 0  # how many roots are zero because a total is conserved

    @cached_property
    def endemic(self):
        return self.endemic_states()

    @property
    def states(self):
        return [self.disease_free, *self.endemic]

    @cached_property
    def stable_endemic(self):
        return [state for state in self.endemic if self.is_stable(state)]

    @property
    def sizes(self):
        """A typical value of each compartment. One that is always empty takes the smallest of the others."""
        largest = np.max([self.start, *self.states], axis=0)
        return np.where(largest > 0, largest, largest[largest > 0].min())

    def jacobian(self, state):
        """By complex steps, which lose no digits."""
        return np.array([self.rhs(state + step).imag / 1e-40 for step in 1e-40j * np.eye(len(state))]).T

    def roots(self, state):
        roots = np.linalg.eigvals(self.jacobian(state))
        return roots[np.argsort(np.abs(roots))][self.neutral :]

    def is_stable(self, state):
        return bool(self.roots(state).real.max() < 0)

    def kind(self, state):
        """What is present, and in how many directions the state repels."""
        return tuple(state > 0), int((self.roots(state).real > 0).sum())

    def solve(self, times, start):
        return odeint(lambda y, t: self.rhs(y), start, times, rtol=1e-9, atol=1e-16 * self.sizes, mxstep=100_000)

    @cached_property
    def destination(self):
        """The stable state that SciPy's run from the start reaches. None if it reaches none, or nearly dies out."""
        stable = [state for state in self.states if self.is_stable(state)]
        end = 40 / min(-self.roots(state).real.max() for state in stable)
        path = self.solve(np.append(0, np.geomspace(1e-6 * end, end, 600)), self.start)
        for state in stable:
            if (np.abs(path[-1] - state) < 1e-4 * self.sizes).all():
                lasting = path[:, state > 0]
                return state if (lasting >= _DEEPEST_TROUGH * np.maximum.accumulate(lasting)).all() else None
        return None

    def is_clear(self):
        """Whether the states, their stability and the start's destination outlast a small change of the parameters."""
        roots = np.concatenate([self.roots(state) for state in self.states])
        if abs(self.r0 - 1) < MARGIN or (np.abs(roots.real) < _LEAST_DAMPING * np.abs(roots)).any():
            return False
        if self.r0 < 1 and self.endemic and not self.stable_endemic:
            return False  # the verdict would rest on whether there is a cycle, which no list of states tells
        nearby = [self.scaled(name, factor) for name in self.tuned for factor in (1 - MARGIN, 1 + MARGIN)]
        kinds = sorted(map(self.kind, self.states))
        if any(sorted(map(case.kind, case.states)) != kinds for case in nearby):
            return False
        return len(self.stable_endemic) < 2 or all(
            case.destination is not None and case.kind(case.destination) == self.kind(self.destination)
            for case in (self, *nearby)
        )
