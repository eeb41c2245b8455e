"""The nodes that all members share. Each member adds its own breakpoints to them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.time import JUST_AFTER
from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import bucket
from hivjax.runtime.memory import require_memory

NO_SPAN = 1e-30  # stands for the span of a run that ends where it starts, as a divisor
_GRADING = 4  # nodes at this power of their number give the order 4 + a to a solution that starts like t^a
_GRADED_SHARE = 1 / 8  # of the span, which adds three eighths to the steps
_BINS = 4096
_WHOLE_COUNT = 1e-9  # of a step: a stretch that is longer than some steps only by this takes no further one
_SAME_TIME = 2.0**-45  # of the time scale: 128 rounding errors, and less than the tick by which changes come early


@dataclass(frozen=True)
class StepDensity:
    """Steps per unit time, constant between `edges`. Times count from the start of the run."""

    edges: Float[np.ndarray, " stretches+1"]
    density: Float[np.ndarray, " stretches"]

    @classmethod
    def uniform(cls, span: float, step: float) -> "StepDensity":
        return cls(np.array([0.0, span]), np.array([1 / step]))

    @classmethod
    def graded(cls, span: float, step: float) -> "StepDensity":
        """With steps that shrink towards the start, where a solution of fractional order is singular."""
        length = _GRADED_SHARE * span
        count = math.ceil(_GRADING * length / step)
        edges = length * np.linspace(0, 1, count + 1) ** _GRADING
        return cls(np.append(edges, span), np.append(1 / np.diff(edges), 1 / step))

    def __mul__(self, factor: float) -> "StepDensity":
        return StepDensity(self.edges, self.density * factor)

    def at_least(self, density: float) -> "StepDensity":
        return StepDensity(self.edges, np.maximum(self.density, density))

    @property
    def steps(self) -> float:
        return float(np.diff(self.edges) @ self.density)

    def nodes(self, outputs: Float[np.ndarray, " outputs"]) -> Float[np.ndarray, " nodes"]:
        """Nodes at this pace or faster that include 0 and every output time."""
        required = outputs if outputs[0] == 0 else np.concatenate([[0.0], outputs])
        if len(required) == 1:
            return required
        progress = np.concatenate([[0.0], np.cumsum(np.diff(self.edges) * self.density)])
        marks = np.interp(required, self.edges, progress)
        counts = np.maximum(1, np.ceil(np.diff(marks) - _WHOLE_COUNT)).astype(int)
        positions = np.concatenate([[0], np.cumsum(counts)])
        nodes = np.interp(np.interp(np.arange(positions[-1] + 1), positions, marks), progress, self.edges)
        nodes[positions] = required
        return nodes


def map_nodes(outputs: Float[np.ndarray, " outputs"], step: float, time_scale: float) -> Float[np.ndarray, " nodes"]:
    """The multiples of a map's step, and the outputs. An output that is a multiple but for rounding stands for it."""
    rounding = _SAME_TIME * time_scale
    multiples = np.arange(math.ceil(outputs[-1] / step)) * step
    nearest = outputs[np.searchsorted(outputs, multiples - rounding)]
    return np.union1d(multiples[np.abs(nearest - multiples) > rounding], [0.0, *outputs])


def map_times(start: float, end: float, step: float) -> Float[np.ndarray, " times"]:
    """The times from `start` at which a map's steps start, and then `end`."""
    steps = math.ceil((end - start) / step - JUST_AFTER)
    require_memory(8 * steps)
    return np.append(start + step * np.arange(steps), end)


def begin_steps(times: Float[np.ndarray, " times"], step: float, time_scale: float) -> Bool[np.ndarray, " times"]:
    """Whether a step of the map starts at each of these times since its start."""
    return np.abs(times - np.round(times / step) * step) <= _SAME_TIME * time_scale


def halved(nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " 2*nodes-1"]:
    finer = np.repeat(nodes, 2)[:-1]
    finer[1::2] = (nodes[:-1] + nodes[1:]) / 2
    return finer


def most_within(nodes: Float[np.ndarray, " nodes"], length: float) -> int:
    """The largest number of nodes in any stretch of this length."""
    return int((np.searchsorted(nodes, nodes + length, side="right") - np.arange(len(nodes))).max())


class Locator(NamedTuple):
    """Finds the step that holds a time: a table look-up, then a few rounds of bisection."""

    nodes_before_bin: Int[Array, " bins"]
    bins_per_time: Float[Array, ""]

    @classmethod
    def over(cls, nodes: Float[np.ndarray, " nodes"]) -> tuple["Locator", int]:
        bins = bucket(len(nodes), _BINS, 16)
        scale = (bins - 1) / max(nodes[-1], NO_SPAN)
        crowd = np.bincount((nodes * scale).astype(int), minlength=bins)
        rounds = bucket(int(crowd.max()).bit_length(), 2, 2)
        return cls((np.cumsum(crowd) - crowd).astype(np.int32), np.array(scale)), rounds

    def passed(
        self, nodes: Float[Array, " capacity"], times: Float[Array, "*shape"], rounds: int
    ) -> Int[Array, "*shape"]:
        """How many of `nodes`, which end in infinities, are at or before each of `times`."""
        cell = jnp.clip(times * self.bins_per_time, 0, len(self.nodes_before_bin) - 1).astype(jnp.int32)
        found = take(self.nodes_before_bin, cell)
        for stride in (2**k for k in reversed(range(rounds))):
            found += jnp.where(take(nodes, found + (stride - 1)) <= times, stride, 0).astype(jnp.int32)
        return found


def take(array: Array, index: Array) -> Array:
    """`array[index]` along the first axis, for indices that are not negative. Past the end it gives the last."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def take_own(table: Float[Array, "*members entries"], index: Int[Array, " #members"]) -> Array:
    """`take` from each member's own row, or from the one that they share, which may lack the axis of members."""
    if table.ndim == 1:
        return take(table, index)
    members, entries = table.shape
    return take(table.ravel(), entries * np.arange(members, dtype=np.int32) + jnp.minimum(index, entries - 1))
