"""What a run is asked for: the model, the times, the outputs and the accuracy."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hivjax.model.spec import Spec
from hivjax.model.structure.timing import switch_times
from hivjax.solve.equations.right_side import findings
from hivjax.solve.memory.chains import Chain
from hivjax.solve.memory.extents import Reach
from hivjax.solve.records import record_rows, running_totals
from hivjax.solve.steppers.base import Stepper
from hivjax.solve.switches import breakpoints
from hivjax.solve.switches.history_steps import Room

DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-4}
SURVEY_SLOTS = 48  # stretches of a run whose errors are told apart when the steps are graded
_LAST_PULSE = 1e-6  # of a period: a pulse that falls on the end of a stretch but for rounding is counted in it


@dataclass(frozen=True)
class Accuracy:
    """What the caller asked of the steps. `accuracy/policy.py` turns it into a choice."""

    method: str = "auto"
    dt: float | None = None  # the largest step; in discrete time, the map's
    rtol: float | None = None
    relative: bool = False  # `rtol` holds for each value itself, however far it falls below its compartment's peak
    pooled: bool = False  # small values matter only where those of all members are small, as for a variance
    qualitative: bool = False  # only the kind of course matters, and a chaotic one is not chased to `rtol`


@dataclass(frozen=True)
class Control:
    """How members choose their own steps."""

    tolerance: float  # for one step's error; infinite if the nodes alone set the steps
    passes: int  # the most steps that a member may try
    ring: int  # steps that the delay buffer and the cohorts have room for; a power of 2
    relative: bool = False  # judge errors against each value itself, however small


@dataclass(frozen=True)
class Request:
    """A checked call, and what has been chosen for it so far."""

    spec: Spec
    reach: Reach
    t0: float
    outputs: Float[np.ndarray, " outputs"]  # distinct, sorted times since `t0`
    times: Float[np.ndarray, " outputs"]  # the same as they were asked for
    record: tuple[str, ...]
    dtype: str
    ages: Float[np.ndarray, " ages"]
    accuracy: Accuracy
    stepper: Stepper
    history: Room  # for the turns of switches in the histories
    resumed: bool = False  # whether the state at `t0` is one that a run left, after any pulse at that time
    merges: bool = False  # whether older cohorts are merged, which is safe only where the error is measured
    interpolates: bool = False  # whether outputs are read from within steps, and so need no nodes of their own
    chains: tuple[Chain | None, ...] = ()  # for each kernel, the sum of exponentials that stands for it, if any does
    control: Control | None = None  # None if all members keep to the shared grid

    @property
    def rtol(self) -> float:
        return self.accuracy.rtol or DEFAULT_RTOL[self.dtype]

    @property
    def discrete_step(self) -> float | None:
        """The step of the map, if this run is one."""
        return self.accuracy.dt if self.stepper.discrete_time else None

    @property
    def time_scale(self) -> float:
        """The size of the times that must be told apart. Jumps, and a map's steps, are placed in calendar time."""
        spec = self.spec
        if self.stepper.discrete_time or self.cuts_steps or spec.pulses or switch_times(spec) or self.history.slots:
            return max(self.span, abs(self.t0), abs(self.t0 + self.span), self.history.lookback)
        return self.span

    @property
    def has_switches(self) -> bool:
        """Whether steps must be cut at times that only the run can find. In discrete time, only events count."""
        if self.spec.events or self.stepper.discrete_time:
            return bool(self.spec.events)
        return findings(self.spec, running_totals(self.spec, self.record)).switches > 0

    @property
    def has_jumps(self) -> bool:
        """Whether the slope may jump or have a corner after the start, other than by a pulse."""
        return self.has_switches or bool(self.spec.delays or switch_times(self.spec))

    @property
    def cuts_steps(self) -> bool:
        """Whether the run has any such times: of switches, of events, or carried forward by a delay that varies."""
        return self.has_switches or bool(self.spec.varying)

    @property
    def stages(self) -> tuple[int, ...]:
        """Of each kernel's chain; 0 if it has none."""
        return tuple(0 if chain is None else chain.stages for chain in self.chains) or (0,) * len(self.spec.kernels)

    @property
    def nearest_looks(self) -> tuple[float, ...]:
        """For each kernel, the shortest lag at which the past is read."""
        return tuple(k.first_tap if stages else k.shortest for k, stages in zip(self.reach.kernels, self.stages))

    @property
    def longest_delay(self) -> float:
        return max((kernel.longest for kernel in self.reach.kernels), default=0.0)

    @property
    def span(self) -> float:
        return float(self.outputs[-1])

    @property
    def bytes_per_member(self) -> int:
        rows = record_rows(self.spec, self.record).size
        return 8 * max(len(self.outputs), SURVEY_SLOTS) * (rows + len(self.spec.ages) * len(self.ages))

    def pulse_counts(self, length: float) -> tuple[int, ...]:
        """The most times that each pulse can fire in a stretch of this length."""
        pulses = zip(self.spec.pulses.values(), self.reach.periods)
        return tuple(len(p.at) if p.every is None else int(length / period + _LAST_PULSE) + 1 for p, period in pulses)

    def breakpoints_within(self, length: float) -> int:
        return breakpoints.count(self.spec, self.pulse_counts(min(length, self.span)), self.history.slots)
