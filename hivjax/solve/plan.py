"""From a request and a grid to what the loop needs: sizes that are compiled in, and numbers that are not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.errors import InputError
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import switch_times, timing_parameters
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import bucket
from hivjax.solve.equations.right_side import findings
from hivjax.solve.grid import Locator, begin_steps
from hivjax.solve.memory.chains import Chain
from hivjax.solve.memory.power_law import Exponentials
from hivjax.solve.records import is_large_map, running_totals
from hivjax.solve.request import SURVEY_SLOTS, Request
from hivjax.solve.sizes import Sizes, round_up
from hivjax.solve.steppers.base import Stepper
from hivjax.solve.switches.stops import Stops, Stride, stops_of

OWN_START = "run/t0"  # among the values of members that each have one. No model can use this name
_STEPS_PER_EVENT = 32  # an event propagates through the delays to about this many steps, so they share one bound
_STEPS_PER_CARRIED = 16  # the same for a breakpoint and a delay that varies
# The share of its peak below which a level's error is no longer judged against the level itself.
_LEAST_SCALE = 1e-3
_LEAST_SIGNED_SCALE = 1e-6
_NO_LEAST_SCALE = 1e-290
# Shares of the time scale, each some multiple of its rounding error.
_TICK = {"float64": 2.0**-44, "float32": 2.0**-21}
_NUDGE = {"float64": 2.0**-49, "float32": 2.0**-22}
# The fewest ticks in a map's step. Each change comes some ticks early, and must fall in the right step;
_TICKS_PER_STEP = 16
_TICKS_PER_STEP_WITH_PULSES = 1000  # a pulse also misses that share of the step's change
_SOONEST_AFTER_JUMP = 1e-6  # of the span. Sooner than this, a fractional order has had little time to act
_USUAL_DETAIL = 1e-3  # of the span, so that grids of up to a thousand steps share their compiled code
_INSTANT = 1e-6  # the time scale of a run that ends where it starts, at zero


@dataclass(frozen=True)
class Plan:
    """Everything that is compiled in."""

    spec: Spec
    record: tuple[str, ...]  # besides what is recorded unasked
    dtype: str
    stepper: Stepper
    adaptive: bool  # whether members choose their own steps
    has_switches: bool
    autonomous: bool  # whether the slope depends on the state alone
    interpolates: bool
    resumed: bool
    slots: int  # outputs that there is room for
    pulse_counts: tuple[int, ...]
    history_slots: int  # turns of the switches in the histories that there is room for
    shared_breakpoints: bool  # whether all members have the same
    jumps: bool  # whether a step's last slope may differ from the next step's first
    skips_ticks: bool  # whether a step of a few ticks between a jump and a node counts as none
    buffer_rows: int
    event_slots: int  # recent events that are still propagating through the delays
    carried_slots: int  # recent breakpoints that the delays that vary may still carry forward
    search_rounds: int  # of the bisection that finds a past step
    overlap: bool  # whether a delay can reach into the step being taken
    running: tuple[bool, ...]  # per kernel: served by running integrals
    panels: tuple[int, ...]  # per kernel: of its quadrature
    stages: tuple[int, ...]  # per kernel: of its chain
    cuts: int  # the most breakpoints at which those panels are split
    cohort_slots: int
    merged_slots: int
    initial_panels: int  # of the quadrature over the initial ages
    profile_ages: int
    steps: int | None  # None when the loop's length is a run-time number, which reverse mode cannot handle
    stride: Stride | None  # of a large map, which goes from stop to stop

    @property
    def chained(self) -> dict[str, int]:
        """The delays that chains serve, each with the index of its kernel."""
        kernels = {name: self.spec.kernels.index(delay.kernel) for name, delay in self.spec.delays.items()}
        return {name: kernel for name, kernel in kernels.items() if self.stages[kernel]}


class Frame(NamedTuple):
    """The run-time numbers that all members share. Those of a `Schedule` may have a leading axis of members."""

    nodes: Float[Array, " capacity"]  # padded with infinity
    slots: Int[Array, " capacity"]  # for each node, the output that it is written to
    steps: Int[Array, ""]
    ring_mask: Int[Array, ""]  # the delay buffer uses only the rows that it needs, so that they stay in cache
    merged_steps: Int[Array, ""]  # how many steps' cohorts share a merged slot
    t0: Float[Array, ""]
    span: Float[Array, ""]
    tick: Float[Array, ""]  # orders breakpoints that coincide
    nudge: Float[Array, ""]  # stage times stay this far inside their step, so that they see one side of a jump
    locator: Locator | None
    ages: Float[Array, " ages"]
    surveying: Bool[Array, ""]  # record the error estimate instead of the state
    may_leave: Bool[Array, ""]  # whether a tile may end without its slowest members, which are then run again
    outputs: Float[Array, " outputs"]  # their times, if they are interpolated
    slot_ends: Float[Array, " slots"]  # each output's time since `t0`, padded with the last
    slot_times: Float[Array, " slots"]  # and as it was asked for, which adding `t0` may miss by a rounding error
    discrete_step: Float[Array, ""]
    begins_step: Bool[Array, " capacity"]  # for each node, whether a step of the map starts there; empty if no map
    longest_delay: Float[Array, ""]
    tolerance: Float[Array, ""]
    least_scale: Float[Array, ""]
    has_floor: Bool[Array, ""]  # whether steps are controlled, but not for the digits of small values
    stops: Stops | None
    exponentials: Exponentials | None  # of a fractional order's kernel
    chains: tuple[Chain | None, ...]

    def start_of(self, member: Values) -> Array:
        """`t0`, for a function of one member's values."""
        return member.get(OWN_START, self.t0)


def prepare(
    request: Request,
    nodes: Float[np.ndarray, " nodes"],
    varying: tuple[str, ...],
    *,
    differentiable: bool,
    refinement: int = 1,
) -> tuple[Plan, Frame]:
    """`refinement` multiplies the panels of every quadrature, so that a check on a finer grid sees their error."""
    spec = request.spec
    control = request.control
    grid = Sizes(request, nodes, refinement)
    pulse_counts = request.pulse_counts(request.span)
    steps = control.passes if control else grid.steps
    if not differentiable:
        pulse_counts = tuple(n if p.at else round_up(n, 8) for p, n in zip(spec.pulses.values(), pulse_counts))
    running = tuple(k.running_step > 0 and k.running_step >= grid.longest_step for k in request.reach.kernels)
    panels = grid.panels(running)
    ring = control.ring if control else bucket(grid.steps_within(request.longest_delay) if spec.delays else 0, 8, 2)
    has_fixed_delays = len(spec.kernels) > len(spec.varying)
    events_propagate = has_fixed_delays and request.cuts_steps and not request.stepper.discrete_time
    event_slots = ring // _STEPS_PER_EVENT if events_propagate else 0
    cohorts = grid.cohorts()
    locator, rounds = Locator.over(nodes) if spec.delays and not control else (None, 0)
    starts_with_jump = bool(spec.delays) and request.reach.history_jumps
    history_slots = request.history.slots
    scale = request.time_scale or _INSTANT
    precision = jax.dtypes.canonicalize_dtype(float).name
    stops = stride = None
    if is_large_map(spec) and not control:
        stops, stride = stops_of(request, scale * _TICK[precision], differentiable)
    plan = Plan(
        spec=spec,
        record=request.record,
        dtype=request.dtype,
        stepper=request.stepper,
        adaptive=control is not None,
        has_switches=request.has_switches,
        autonomous=request.stepper.uses_time_derivative and _is_autonomous(request),
        interpolates=request.interpolates,
        resumed=request.resumed,
        slots=max(len(request.outputs), 0 if differentiable else SURVEY_SLOTS),
        pulse_counts=pulse_counts,
        history_slots=history_slots,
        shared_breakpoints=not (varying if history_slots else timing_parameters(spec) & set(varying)),
        jumps=bool(control or spec.pulses or spec.ages or switch_times(spec) or starts_with_jump),
        skips_ticks=spec.is_fractional and request.has_jumps,
        buffer_rows=0 if not spec.delays else ring if differentiable or control else bucket(ring, 256, 4),
        event_slots=event_slots,
        carried_slots=ring // _STEPS_PER_CARRIED + history_slots if spec.varying else 0,
        search_rounds=rounds,
        overlap=any(not runs and lag < grid.longest_step for lag, runs in zip(request.nearest_looks, running)),
        running=running,
        panels=panels,
        stages=request.stages,
        cuts=request.breakpoints_within(request.longest_delay) + event_slots + history_slots + 1 if any(panels) else 0,
        cohort_slots=cohorts.slots,
        merged_slots=cohorts.merged_slots,
        initial_panels=cohorts.initial_panels,
        profile_ages=len(request.ages),
        steps=steps if differentiable else None,
        stride=stride,
    )
    capacity = len(nodes) + 1 if differentiable else bucket(len(nodes) + 1, 4096, 16)
    padded = np.full(capacity, np.inf)
    padded[: len(nodes)] = nodes
    slots = np.full(capacity, plan.slots, np.int32)
    if not request.interpolates:
        slots[: len(nodes)] = np.searchsorted(request.outputs, nodes)
    step = request.discrete_step
    begins_step = np.zeros(capacity if step else 0, bool)
    if step:
        if precision == "float32":
            _require_distinct_steps(spec, step, scale)
        begins_step[: len(nodes)] = begin_steps(nodes, step, scale)
    padding = (0, plan.slots - len(request.outputs))
    return plan, Frame(
        nodes=padded,
        slots=slots,
        steps=np.array(steps, np.int32),
        ring_mask=np.array(ring - 1, np.int32),
        merged_steps=np.array(cohorts.merged_steps, np.int32),
        t0=np.array(request.t0),
        span=np.array(request.span),
        tick=np.array(scale * _TICK[precision]),
        nudge=np.array(scale * _NUDGE[precision]),
        locator=locator,
        ages=request.ages,
        surveying=np.array(False),
        may_leave=np.array(False),
        outputs=request.outputs if request.interpolates else np.zeros(0),
        slot_ends=np.pad(request.outputs, padding, "edge"),
        slot_times=np.pad(request.times, padding, "edge"),
        discrete_step=np.array(step or 0.0),
        begins_step=begins_step,
        longest_delay=np.array(request.longest_delay),
        tolerance=np.array(control.tolerance if control else np.inf),
        least_scale=np.array(_least_scale(request)),
        has_floor=np.array(control is not None and math.isfinite(control.tolerance) and not control.relative),
        stops=stops,
        exponentials=_exponentials(request, grid) if spec.is_fractional else None,
        chains=request.chains,
    )


def _exponentials(request: Request, grid: Sizes) -> Exponentials:
    """They must follow all that the steps can, and serve the least time from a jump in the slope to an output."""
    span = request.span or _INSTANT
    first_output = request.outputs[request.outputs > 0].min(initial=span)
    share = _SOONEST_AFTER_JUMP if request.control or request.has_jumps else _USUAL_DETAIL
    shortest = min(first_output, share * span, grid.unrefined_step if request.span else span)
    # Each run on halved steps has other rates than the run before, so their difference shows the error of these too.
    return Exponentials.covering(shortest, span, request.rtol, staggered=grid.refinement.bit_length() % 2 == 0)


def _require_distinct_steps(spec: Spec, step: float, scale: float) -> None:
    """Without JAX's 64-bit mode, time itself may be too coarse to say in which step something happens."""
    needed = _TICKS_PER_STEP_WITH_PULSES if spec.pulses else _TICKS_PER_STEP
    is_crowded = (spec.pulses or spec.uses_time or spec.delays) and step < needed * scale * _TICK["float32"]
    if is_crowded or (spec.events and findings(spec, ()).meetings):
        raise InputError(
            f"With JAX's 64-bit mode off, times near {scale:g} are too coarse to place the changes of {spec.name!r} "
            f"among steps of {step:g}. Turn the mode on: leave JAX_ENABLE_X64 unset, or set it to 1."
        )


def _is_autonomous(request: Request) -> bool:
    spec = request.spec
    return not (spec.uses_time or spec.delays or running_totals(spec, request.record))


def _least_scale(request: Request) -> float:
    if request.control is None or not request.control.relative:
        return _LEAST_SCALE
    return _LEAST_SIGNED_SCALE if request.spec.signed else _NO_LEAST_SCALE
