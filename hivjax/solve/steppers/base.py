"""What the solver needs of a method for one step. Each method has a file beside this one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from hivjax.numerics.arrays import Array

State: TypeAlias = Float[Array, "rows members"]
StepLength: TypeAlias = Float[Array, "1 #members"]
SlopeAt: TypeAlias = Callable[[int, State], State]  # (i, y) -> the slope at `stage_times[i]`
RowChoice: TypeAlias = Callable[[State], State]  # picks the rows that are wanted


class Integrals(NamedTuple):
    """At a fractional order, a compartment's change up to stage i is drift_i + the sum of weights_ik slope_k.

    After the stages come the stepper's `probe_times`, if the loop will read its interpolant.
    """

    drift: Float[Array, "stages compartments members"]  # by the slopes of earlier steps
    weights: Float[Array, "stages stages #members"]


class Problem(NamedTuple):
    """One step to be taken."""

    slope_at: SlopeAt
    y: State
    first_slope: State
    h: StepLength
    autonomous: bool  # whether `slope_at` is the same function at every stage
    integrals: Integrals | None = None  # only a stepper for fractional orders gets them


class Step(NamedTuple):
    y: State
    slope: State  # at the end of the step if the stepper `reuses_last_slope`, and otherwise any slope within it
    error: State
    stages: list[State]  # whatever the stepper's own interpolant needs
    slopes: list[State] | None = None  # at the stages after the first, if it was given `Integrals`


class Stepper(ABC):
    """A one-step method. Delays, pulses, events, cohorts and step control use only what is declared here."""

    order: int
    estimate_order: int  # one step's error estimate shrinks as this power of its length
    degree: int  # of the interpolant
    sharp_degree: int  # of the interpolant that keeps the full order when a discrete delay samples it
    stage_times: Float[np.ndarray, " stages"]  # rising fractions of the step, from 0 to 1, at which slopes are taken
    probe_times: tuple[float, ...] = ()  # fractions of the step at which it checks its interpolant against `Integrals`
    reuses_last_slope = False  # whether a step's last slope can serve as the next one's first
    discrete_time = False  # whether slopes are taken only at whole multiples of `dt`, and held in between
    stiff = False  # whether it is stable on any step, so that only each member's own error should limit its steps
    uses_time_derivative = False  # whether it needs df/dt, which `Problem.autonomous` spares it
    steps_cohorts = False  # whether it can take age structure: thousands of rows, and a cohort born within the step

    def __eq__(self, other: object) -> bool:
        """A stepper has no settings, so a pickled copy shares the original's compiled code."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def step(self, problem: Problem) -> Step: ...

    @abstractmethod
    def interpolant(self, problem: Problem, step: Step, rows: RowChoice, degree: int) -> list[State]:
        """q0, q1, ... in y(t + s) = y + s (q0 + q1 theta + ...), where theta = s / h. There are `degree` of them."""

    def state_within(self, problem: Problem, step: Step, elapsed: Array, theta: Array) -> State:
        """The interpolant's value at a time that all members share. A stepper may have a cheaper way to it."""
        return problem.y + elapsed * horner(self.interpolant(problem, step, lambda rows: rows, self.degree), theta)


def combine(weights: Sequence[float], terms: Sequence[Array]) -> Array:
    """The weighted sum, as plain additions: these fuse into one loop where a matrix product would not."""
    first, *rest = (weight * term for weight, term in zip(weights, terms) if weight)
    return sum(rest, first)


def horner(coefficients: Sequence[Array | float], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    return cast(Array, reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients)))
