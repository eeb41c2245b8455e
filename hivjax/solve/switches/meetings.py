"""Equalities in the conditions of events, as in `X == 5` or `mod(t, 7) == 0`.

Two sides that move are equal only for an instant, on which no step would end. So such an equality is a switch, called
a meeting, that passes through the mode 0 on its way from one side to the other. For an instant after that, the
conditions that hold it are read with every switch that is within rounding of its bound taken to be on it. Thus
`mod(t, 7) == 0 and t <= 14` holds at 14 and the same with `t < 14` does not, in whatever order their switches turn.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.errors import ModelError
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values, concrete
from hivjax.numerics.vectorising.program import Operation, Program, shape_of, trace

EQUALITIES = ("eq", "ne")
_LEVEL_BETWEEN_JUMPS = ("floor", "ceil", "round", "sign", "floor_divide")
_EXTREMES = {"sin": 1, "cos": 1, "square": 0}  # the size of the value at which each turns back
_INSTANT = 8  # in ticks: switches at one time turn within this of each other, whatever their rounding

Sides = tuple[int, ...]  # the numbers of the two values that are compared, in rising order


def in_conditions(program: Program, drifting: Iterable[int]) -> list[frozenset[Sides]]:
    """For each result that is a truth value, its equalities of what changes between jumps, as `drifting` inputs do."""
    drifts = set(drifting)
    truths: set[int] = set()
    held: dict[int, frozenset[Sides]] = {}
    for operation in program.operations:
        found = frozenset().union(*(held.get(number, ()) for number in operation.inputs))
        moves = not drifts.isdisjoint(operation.inputs)
        if moves and operation.name in EQUALITIES and len(set(operation.inputs)) == 2:  # x != x is a test for NaN
            _require_crossing(program, operation)
            found |= {tuple(sorted(operation.inputs))}
        for number, variable in zip(operation.outputs, operation.equation.outvars):
            held[number] = found
            dtype = shape_of(variable).dtype
            if jnp.issubdtype(dtype, jnp.bool_):
                truths.add(number)
            elif moves and jnp.issubdtype(dtype, jnp.floating) and operation.name not in _LEVEL_BETWEEN_JUMPS:
                drifts.add(number)
    return [held[number] for number in program.outputs if number in truths]


def _require_crossing(program: Program, equality: Operation) -> None:
    """Refuse the usual ways to write sides that touch and do not cross, where rounding would decide if they meet."""
    makers = {number: operation for operation in program.operations for number in operation.outputs}

    def source(number: int) -> int:
        keeps_size = number in makers and makers[number].name in ("convert_element_type", "neg")
        return source(makers[number].inputs[0]) if keeps_size else number

    sides = list(map(source, equality.inputs))
    for side, other in (sides, sides[::-1]):
        if side not in makers or other not in program.constants:
            continue
        maker = makers[side]
        name = "square" if maker.name == "integer_pow" and maker.equation.params["y"] % 2 == 0 else maker.name
        level = concrete(program.constants[other])
        if name in _EXTREMES and level is not None and np.any(np.abs(level) == _EXTREMES[name]):
            raise ModelError(
                f"An event's condition tests with == or != whether a {name} is at its extreme, which it touches and "
                "does not cross, so the time cannot be located. Compare its argument instead, as in mod(t, 1) == 0."
            )


@lru_cache(maxsize=256)
def require_no_instants(spec: Spec) -> None:
    """Refuse a map whose rates test the time for equality. Its steps read the time just after they start."""

    def flowing(t: Array, state: Values, values: Values, past: Values) -> list[Array]:
        return [flow.rate > 0 for flow in spec.rates(t, state, spec.values_at(t, values), past).values()]

    if spec.uses_time and any(in_conditions(trace(flowing, *spec.probe())[0], drifting=[0])):
        raise ModelError(
            f"A rate of the map {spec.name!r} tests the time with == or !=, which the rounding of its steps would "
            "decide. Write a window of one step, such as 5 <= t < 6 or mod(t, 7) < 1, or use a pulse."
        )


def incidence(meetings: tuple[tuple[int, ...], ...], switches: int) -> Bool[np.ndarray, "events switches"]:
    """Which switches are meetings in each event's condition."""
    return np.array([np.isin(np.arange(switches), own) for own in meetings])


class Instants(NamedTuple):
    """The latest instant at which two sides met in each event's condition."""

    until: Float[Array, "members events"]  # when it ends
    nearness: Float[Array, "members switches"]  # during it, a position this near to its bound is on it

    @classmethod
    def none(cls, members: int, switches: int, events: int) -> "Instants":
        return cls(until=jnp.full((members, events), -jnp.inf, float), nearness=jnp.zeros((members, switches)))

    def lasting(self, t: Float[Array, " members"]) -> Bool[Array, "members events"]:
        return t[:, None] < self.until

    def begun(
        self, met: Bool[Array, "members events"], t: Array, slack: Float[Array, "members switches"], tick: Array
    ) -> "Instants":
        """With an instant from `t` on for the events whose sides have `met`."""
        kept = jnp.where(jnp.any(self.lasting(t), 1, keepdims=True), self.nearness, 0)
        return Instants(
            until=jnp.where(met, t[:, None] + _INSTANT * tick, self.until),
            nearness=jnp.where(jnp.any(met, 1, keepdims=True), jnp.maximum(kept, slack), kept),
        )
