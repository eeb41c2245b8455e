"""How many steps, quadrature panels and cohorts a run on given nodes needs room for."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.model.kernels import Window
from hivjax.numerics.layout import bucket
from hivjax.solve.grid import NO_SPAN, most_within
from hivjax.solve.request import Request

_MOST_MERGED = 16  # steps whose cohorts become one
_EQUAL_STEP = 1e-9  # a step that equals a delay but for this share does not reach into it
_STEPS_PER_INITIAL_PANEL = 6  # of the quadrature over the initial ages, whose density is smooth
_MOST_INITIAL_PANELS = 128


class CohortSizes(NamedTuple):
    slots: int = 0
    merged_slots: int = 0
    merged_steps: int = 0
    initial_panels: int = 0


@dataclass(frozen=True)
class Sizes:
    """The sizes that follow from the nodes."""

    request: Request
    nodes: Float[np.ndarray, " nodes"]
    refinement: int

    @property
    def steps(self) -> int:
        return len(self.nodes) + self.request.breakpoints_within(self.request.span)

    @property
    def longest_step(self) -> float:
        return float(np.diff(self.nodes).max(initial=0)) * (1 - _EQUAL_STEP)

    @property
    def unrefined_step(self) -> float:
        return max(self.request.span, NO_SPAN) / len(self.nodes) * self.refinement

    def steps_within(self, length: float) -> int:
        """The most steps in a stretch of this length, with those that it only touches."""
        breaks = self.request.breakpoints_within(length + self.longest_step)
        return min(self.steps, most_within(self.nodes, length) + breaks + 3)

    def panels(self, running: tuple[bool, ...]) -> tuple[int, ...]:
        """For each kernel that is integrated by quadrature, a panel for every two steps that it spans; else 0."""
        panels = []
        request = self.request
        for kernel, extent, runs, stages in zip(request.spec.kernels, request.reach.kernels, running, request.stages):
            needed = min(extent.widest / (2 * self.unrefined_step), 2 * len(self.nodes))
            if isinstance(kernel, Window) and not runs and not stages:
                panels.append(self.refinement * bucket(needed, kernel.least_panels, 2))
            else:
                panels.append(0)
        return tuple(panels)

    def cohorts(self) -> CohortSizes:
        request = self.request
        if not request.spec.ages:
            return CohortSizes()
        oldest = max(age.max_age for age in request.spec.ages.values())
        steps = self.steps_within(oldest)
        if request.merges:
            unrefined = replace(self, nodes=self.nodes[:: self.refinement]).steps_within(oldest)
            each = self.refinement * bucket(unrefined / _MOST_MERGED, 32, 2)  # young cohorts, and merged ones
            merged_steps = max(1, math.ceil((steps - each) / (each - 1)))
            return CohortSizes(slots=each, merged_slots=each, merged_steps=merged_steps, initial_panels=2 * each)
        slots = request.control.ring if request.control else round_up(steps, bucket(steps / 4, 64, 2))
        needed = min(oldest / (_STEPS_PER_INITIAL_PANEL * self.unrefined_step), _MOST_INITIAL_PANELS)
        return CohortSizes(slots=slots, initial_panels=self.refinement * bucket(needed, 64, 2))


def round_up(count: int, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)
