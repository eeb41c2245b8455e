"""From a request and a grid to what the loop needs: sizes that are compiled in, and numbers that are not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from hivjax.model.kernels import Window
from hivjax.model.spec import Spec
from hivjax.model.values import Array
from hivjax.solve import breakpoints
from hivjax.solve.grid import Locator, bucket, most_within
from hivjax.solve.reach import Reach, depends_on

SURVEY_SLOTS = 48
_MOST_MERGED = 8  # steps whose cohorts become one


@dataclass(frozen=True)
class Request:
    """What a run is asked for. `outputs` are distinct, sorted times since `t0`."""

    spec: Spec
    reach: Reach
    t0: float
    outputs: np.ndarray
    record: tuple[str, ...]
    dtype: str
    ages: np.ndarray
    merges: bool = False  # whether older cohorts are merged, which is safe only where the error is measured

    @property
    def span(self) -> float:
        return float(self.outputs[-1])

    @property
    def bytes_per_member(self) -> int:
        rows = sum(math.prod(self.spec.output_shapes[name]) for name in (*self.spec.initial, *self.record))
        return 8 * max(len(self.outputs), SURVEY_SLOTS) * (rows + len(self.spec.ages) * len(self.ages))

    def pulse_counts(self, length: float) -> tuple[int, ...]:
        """The most times that each pulse can fire in a stretch of this length."""
        pulses = zip(self.spec.pulses.values(), self.reach.periods)
        return tuple(len(pulse.at) or int(length / period + 1e-6) + 1 for pulse, period in pulses)

    def breakpoints_within(self, length: float) -> int:
        return breakpoints.count(self.spec, self.pulse_counts(min(length, self.span)))


@dataclass(frozen=True)
class Plan:
    """Everything that is compiled in."""

    spec: Spec
    record: tuple[str, ...]  # besides the compartments
    dtype: str
    slots: int
    pulse_counts: tuple[int, ...]
    shared_breakpoints: bool
    jumps: bool  # whether a step's last slope may differ from the next step's first
    buffer_rows: int
    search_rounds: int
    overlap: bool  # whether a delay can reach into the step being taken
    running: tuple[bool, ...]  # per kernel: served by running integrals
    panels: tuple[int, ...]
    cuts: int
    cohort_slots: int
    merged_slots: int
    initial_panels: int  # of the quadrature over the initial ages
    profile_ages: int
    steps: int | None  # None when the loop's length is a run-time number, which reverse mode cannot handle


class Frame(NamedTuple):
    """The run-time numbers that all members share."""

    nodes: Array  # padded with infinity
    slots: Array  # for each node, the output that it is written to
    steps: Array
    ring_mask: Array  # the delay buffer uses only the rows that it needs, so that they stay in cache
    merged_steps: Array  # how many steps' cohorts share a merged slot
    t0: Array
    span: Array
    tick: Array
    nudge: Array  # stage times stay this far inside their step, so that they see one side of a jump
    locator: Locator | None
    ages: Array
    surveying: Array  # record the error estimate instead of the state


def prepare(
    request: Request, nodes: np.ndarray, varying: tuple[str, ...], *, differentiable: bool, refinement: int = 1
) -> tuple[Plan, Frame]:
    """`refinement` multiplies the panels of every quadrature, so that a check on a finer grid sees their error."""
    spec, reach = request.spec, request.reach
    longest_step = float(np.diff(nodes).max(initial=0)) * (1 - 1e-9)
    mean_step = max(request.span, 1e-30) / len(nodes) * refinement
    pulse_counts = request.pulse_counts(request.span)
    if not differentiable:
        pulse_counts = tuple(len(p.at) or _round_up(n, 8) for p, n in zip(spec.pulses.values(), pulse_counts))
    steps = len(nodes) + breakpoints.count(spec, pulse_counts if differentiable else request.pulse_counts(request.span))

    def steps_within(length: float, grid: np.ndarray = nodes) -> int:
        within = most_within(grid, length) + request.breakpoints_within(length + longest_step) + 3
        return min(steps - len(nodes) + len(grid), within)

    running = tuple(kernel.running_step > 0 and kernel.running_step >= longest_step for kernel in reach.kernels)
    integrated = [isinstance(k, Window) and not runs for k, runs in zip(spec.kernels, running)]
    panels = tuple(
        refinement * bucket(min(extent.widest / (2 * mean_step), 2 * len(nodes)), kernel.least_panels, 2)
        if isinstance(kernel, Window) and is_integrated
        else 0
        for kernel, extent, is_integrated in zip(spec.kernels, reach.kernels, integrated)
    )
    longest = max((kernel.longest for kernel in reach.kernels), default=0.0)
    buffer_rows = steps_within(longest) if spec.delays else 0
    ring = bucket(buffer_rows, 8, 2)
    oldest = max((age.max_age for age in spec.ages.values()), default=0.0)
    cohort_slots = merged_slots = initial_panels = merged_steps = 0
    if request.merges:
        merged_slots = initial_panels = refinement * bucket(
            steps_within(oldest, nodes[::refinement]) / _MOST_MERGED, 64, 2
        )
        cohort_slots = merged_slots // 2
        merged_steps = max(1, math.ceil((steps_within(oldest) - cohort_slots) / (merged_slots - 1)))
    elif spec.ages:
        cohort_slots = _round_up(steps_within(oldest), bucket(steps_within(oldest) / 4, 64, 2))
        initial_panels = refinement * bucket(min(oldest / (6 * mean_step), 128), 64, 2)
    locator, rounds = Locator.over(nodes) if spec.delays else (None, 0)
    plan = Plan(
        spec=spec,
        record=request.record,
        dtype=request.dtype,
        slots=max(len(request.outputs), 0 if differentiable else SURVEY_SLOTS),
        pulse_counts=pulse_counts,
        shared_breakpoints=not timing_parameters(spec) & set(varying),
        jumps=bool(spec.pulses or spec.ages or breakpoints.switch_times(spec) or spec.delays and reach.history_jumps),
        buffer_rows=buffer_rows and (ring if differentiable else bucket(ring, 256, 4)),
        search_rounds=rounds,
        overlap=any(not runs and k.shortest < longest_step for k, runs in zip(reach.kernels, running)),
        running=running,
        panels=panels,
        cuts=request.breakpoints_within(longest) + 1 if any(integrated) else 0,
        cohort_slots=cohort_slots,
        merged_slots=merged_slots,
        initial_panels=initial_panels,
        profile_ages=len(request.ages),
        steps=steps if differentiable else None,
    )
    capacity = len(nodes) + 1 if differentiable else bucket(len(nodes) + 1, 4096, 16)
    padded = np.full(capacity, np.inf)
    padded[: len(nodes)] = nodes
    slots = np.full(capacity, plan.slots, np.int32)
    slots[: len(nodes)] = np.searchsorted(request.outputs, nodes)
    t0, span, tick, nudge = map(np.float64, (request.t0, request.span, *_resolution(request)))
    counts = np.array([steps, ring - 1, merged_steps], np.int32)
    return plan, Frame(
        padded, slots, counts[0], counts[1], counts[2], t0, span, tick, nudge, locator, request.ages, np.False_
    )


def _round_up(count: int, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)


def timing_parameters(spec: Spec) -> frozenset[str]:
    values = [value for kernel in spec.kernels for value in (*kernel.edges, *kernel.corners)]
    values += [at for times in breakpoints.switch_times(spec).values() for at in times]
    values += [at for pulse in spec.pulses.values() for at in (pulse.at if pulse.every is None else [pulse.every])]
    return frozenset().union(*(depends_on(spec, value) for value in values))


def _resolution(request: Request) -> tuple[float, float]:
    scale = request.span
    if request.spec.pulses or breakpoints.switch_times(request.spec):  # these are placed in calendar time
        scale = max(scale, abs(request.t0), abs(request.t0 + request.span))
    scale = scale or 1e-6
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return scale * 2.0**-44, scale * 2.0**-49
    return scale * 2.0**-21, scale * 2.0**-22
