"""Running a model's program with its switches held still.

A switch is a comparison, `max`, `min`, `abs`, `sign`, a rounding or a table look-up of something that moves with
time or the state. Its `position` is the smooth number that it watches, such as a - b. Its mode is the whole number
that says which branch is taken, and is right while the position stays between `lower` and `upper`. With the modes
held, the slope is smooth through a whole step, so the stepper keeps its order and can find where a mode should turn.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import jaxprs_in_params
from jaxtyping import Bool, Float

from hivjax.numerics.arrays import Array
from hivjax.numerics.vectorising.program import Operation, Program, trace
from hivjax.solve.switches import age_steps, meetings
from hivjax.solve.switches.powers import power, singular_in, without_singular_slopes

Result = TypeVar("Result")

_COMPARISONS = {"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal}
_EQUALITIES = dict(zip(meetings.EQUALITIES, (jnp.equal, jnp.not_equal)))
# A switch turns once it is past its bound by the rounding of its size. With half the size a meeting turns first, before
# a `mod` at the same place can carry its position away.
_MEETING_SIZE = 0.5
_DOUBLE_ROUNDING = 2.0**-29  # a rounding error in 64 bits, as a share of one in 32
_ROUNDINGS = {"floor": (0.0, 1.0), "ceil": (-1.0, 0.0), "round": (-0.5, 0.5)}  # the range of position - mode
_DIVISIONS = ("remainder", "floor_divide", "rem")
_SCALINGS = ("div", "mul", "log", "integer_pow")  # these may multiply a derivative by an infinity
_CORNERS = ("max", "min", "abs")
_JUMPS = (*_COMPARISONS, *_ROUNDINGS, "sign", "rem")
_CONTROL_FLOW = {"scan": "lax.scan or a loop", "while": "a loop", "cond": "a branch of lax.cond"}


class Held(NamedTuple):
    """The modes of one member's switches, or with a leading axis of members."""

    modes: Float[Array, "*members switches"]
    released: Bool[Array, " *members"]  # follow the comparisons as they are written, and ignore `modes`


class Turn(NamedTuple):
    """What is known when the modes are brought up to date, at the start of a step."""

    direction: Float[Array, "*members switches"]  # 1 or -1 for the switch whose bound was just reached
    position: Float[Array, "*members switches"]  # at the end of the last step
    slack: Float[Array, "*members switches"]  # a position that has changed by more has jumped


class Readings(NamedTuple):
    modes: Float[Array, "*members switches"]
    position: Float[Array, "*members switches"]
    size: Float[Array, "*members switches"]  # of the terms in the position, which sets its rounding error
    lower: Float[Array, "*members switches"]
    upper: Float[Array, "*members switches"]


class Findings(NamedTuple):
    """What a program holds that needs more than a plain call."""

    switches: int
    rewrites: bool  # a power that can be steep at zero, or a step in age
    hidden: str  # where there is a jump that cannot be located; empty if there is none
    steps_in_age: bool
    meetings: tuple[tuple[int, ...], ...] = ()  # for each condition, the switches that are its meetings; empty if none


def run(
    function: Callable[..., Result],
    moving: tuple[object, ...],
    fixed: tuple[object, ...] = (),
    ages: object = None,
    held: Held | None = None,
    turn: Turn | None = None,
    *,
    drifting: tuple[object, ...] = (),
    nearness: Float[Array, " switches"] | None = None,
    guarded: bool = False,
) -> tuple[Result, Readings, Findings]:
    """`function(ages, *moving, *fixed)` for one member. With no modes `held`, every switch follows its position.

    `drifting` says for each leaf of `moving` whether it changes between jumps. With it, equalities in the results that
    are truth values become meetings. With `nearness`, no mode is held, and a position so near to a bound is on it.
    If `guarded`, a value that is singular in the first of `moving`, the time, passes on no derivative there.
    """
    program, structure = trace(function, ages, *moving, *fixed)
    interpreter = _Interpreter(program, jax.tree.leaves(ages), jax.tree.leaves(moving), jax.tree.leaves(fixed))
    interpreter.held = held
    interpreter.turn = turn
    interpreter.nearness = nearness
    interpreter.singular = singular_in(program, len(jax.tree.leaves(ages))) if guarded else set()
    flags = [True] * len(jax.tree.leaves(ages)) + jax.tree.leaves(drifting)
    conditions = meetings.in_conditions(program, np.flatnonzero(flags).tolist()) if drifting else []
    interpreter.meetings = frozenset().union(*conditions)
    result = jax.tree.unflatten(structure, interpreter.evaluate())
    columns = zip(*interpreter.readings) if interpreter.readings else [()] * len(Readings._fields)
    readings = Readings(*(jnp.concatenate([jnp.zeros(0), *column]) for column in columns))
    places = tuple(tuple(sorted(i for key in own for i in interpreter.places.get(key, ()))) for own in conditions)
    found = Findings(
        switches=len(readings.modes),
        rewrites=interpreter.rewrites,
        hidden=interpreter.hidden,
        steps_in_age=bool(interpreter.shares),
        meetings=places if any(places) else (),
    )
    return result, readings, found


class _Interpreter:
    def __init__(self, program: Program, ages: list[Array], moving: list[Array], fixed: list[Array]) -> None:
        self.program = program
        self.values: dict[int, Array] = dict(enumerate([*ages, *moving, *fixed])) | program.constants
        self.moving = set(range(len(ages) + len(moving)))
        self.single_precision = {number for number in self.moving if _is_single(self.values[number])}
        # In a 32-bit run time keeps its 64 bits, so a position that reads nothing else is that much more certain.
        self.rounding_share = _DOUBLE_ROUNDING if self.single_precision else 1.0
        self.size_factor = 1.0  # for the operation in hand
        self.of_age = set(range(len(ages)))  # arrays over cohorts that were computed from their ages
        self.cohort_shapes = {jnp.shape(age) for age in ages}
        self.shares: dict[int, Array] = {}  # for a test of age: the share of each cohort that passes it
        self.held: Held | None = None
        self.turn: Turn | None = None
        self.nearness: Array | None = None
        self.singular: set[int] = set()  # the values that may be infinite at some time
        self.meetings: frozenset[meetings.Sides] = frozenset()
        self.places: dict[Hashable, range] = {}  # of each switch in the readings
        self.readings: list[Readings] = []
        self.modes: dict[Hashable, Array] = {}
        self.rewrites = False
        self.hidden = ""

    def evaluate(self) -> list[Array]:
        for operation in self.program.operations:
            operands = [self.values[number] for number in operation.inputs]
            if self.moving.isdisjoint(operation.inputs) and self.shares.keys().isdisjoint(operation.inputs):
                results = operation.apply(*operands)
            elif cast(ShapedArray, operation.equation.outvars[0].aval).shape in self.cohort_shapes:
                results = self._over_cohorts(operation, operands)
            else:
                results = self._moving(operation, operands)
            self.values.update(zip(operation.outputs, results))
            if not self.single_precision.isdisjoint(operation.inputs) or any(map(_is_single, results)):
                self.single_precision.update(self.moving.intersection(operation.outputs))
        return [self.values[number] for number in self.program.outputs]

    def _moving(self, operation: Operation, operands: list[Array]) -> list[Array]:
        self.size_factor = self.rounding_share if self.single_precision.isdisjoint(operation.inputs) else 1.0
        switched = self._switch(operation, operands)
        if switched is not None:
            aval = cast(ShapedArray, operation.equation.outvars[0].aval)
            if operation.name in (*_CORNERS, "remainder", "rem"):
                self.moving.update(operation.outputs)
            return [jnp.broadcast_to(switched, aval.shape).astype(aval.dtype)]
        self._note_hidden(operation)
        return self._smooth(operation, operands)

    def _smooth(self, operation: Operation, operands: list[Array]) -> list[Array]:
        can_be_steep = operation.name in ("pow", "sqrt") and operation.inputs[0] in self.moving
        if can_be_steep and all(map(_is_real, operands)):
            self.rewrites = True
            exponent = operands[1] if operation.name == "pow" else 0.5
            results = [power(operands[0], jnp.asarray(exponent, jnp.result_type(operands[0])))]
        elif operation.name in _SCALINGS and operation.outputs[0] in self.singular and all(map(_is_real, operands)):
            results = operation.apply(*without_singular_slopes(operands, operation.apply(*operands)[0]))
        else:
            results = operation.apply(*operands)
        self.moving.update(number for number, result in zip(operation.outputs, results) if _is_real(result))
        return results

    def _over_cohorts(self, operation: Operation, operands: list[Array]) -> list[Array]:
        """Each cohort passes a step in age at its own time, so those are averaged over the cohort and not located."""
        results = self._smooth(operation, operands)
        number = operation.outputs[0]
        if self.of_age.isdisjoint(operation.inputs):
            return results
        self.of_age.update(operation.outputs)
        if operation.name in _COMPARISONS and _is_real(operands[0]):
            excess = operands[0] - operands[1] if operation.name in ("gt", "ge") else operands[1] - operands[0]
            self.shares[number] = age_steps.share_above_zero(excess, results[0])
            self.rewrites = True
        elif not self.shares.keys().isdisjoint(operation.inputs):
            shared = [self.shares.get(number, operand) for number, operand in zip(operation.inputs, operands)]
            blended = age_steps.blend(operation.name, shared)
            if blended is not None and _is_real(results[0]):
                return [blended.astype(results[0].dtype)]
            if blended is not None:
                self.shares[number] = blended
        return results

    def _switch(self, operation: Operation, operands: list[Array]) -> Array | None:
        """The operation's result by the mode that is held, or None if it is not a switch."""
        name = operation.name
        first = operands[0]
        if name == "searchsorted":
            return self._table_row(operation, *operands[:2])
        if not _is_real(first):
            return None
        if name in _COMPARISONS:
            return _COMPARISONS[name](self._side(operation.inputs), 0)
        if name in _EQUALITIES and tuple(sorted(operation.inputs)) in self.meetings:
            return _EQUALITIES[name](self._side(operation.inputs), 0)
        if name in ("max", "min"):
            side = self._side(operation.inputs)
            takes_first = side >= 0 if name == "max" else side <= 0
            return jnp.where(jnp.isnan(side), jnp.nan, jnp.where(takes_first, first, operands[1]))
        if name in ("abs", "sign"):
            side = self._side(operation.inputs)
            return side if name == "sign" else jnp.where(side < 0, -first, first)
        if name in _ROUNDINGS:
            return self._whole_part(name, operation.inputs, first, operation.apply(first)[0])
        if name in _DIVISIONS:
            quotient = first / operands[1]
            rounding = "trunc" if name == "rem" else "floor"
            whole = self._whole_part(rounding, operation.inputs, quotient, getattr(jnp, rounding)(quotient))
            return whole if name == "floor_divide" else first - whole * operands[1]
        if name == "convert_element_type" and jnp.issubdtype(operation.equation.params["new_dtype"], jnp.integer):
            return self._whole_part("trunc", operation.inputs, first, jnp.trunc(first))
        return None

    def _side(self, numbers: Sequence[int]) -> Array:
        """The sign of a - b, or of a. Every comparison of the same two values shares one switch."""
        key = tuple(sorted(numbers))
        a = self.values[key[0]]
        b = self.values[key[1]] if len(key) == 2 else 0.0
        position = jnp.where(a == b, 0, a - b) if len(key) == 2 else a  # infinity minus itself is a tie
        size = jnp.abs(a) + jnp.abs(b)
        meets = key in self.meetings
        side = self._mode(
            key,
            position,
            size=_MEETING_SIZE * size if meets else size,
            actual=jnp.sign(position),
            snapped=lambda nearness: jnp.where(jnp.abs(position) <= nearness, 0, jnp.sign(position)),
            turned=jnp.add if meets else lambda _, direction: direction,
            bounds=lambda mode: (jnp.where(mode < 0, -jnp.inf, 0), jnp.where(mode > 0, jnp.inf, 0)),
        )
        return side if key == tuple(numbers) else -side

    def _whole_part(self, rounding: str, numbers: Sequence[int], position: Array, actual: Array) -> Array:
        def bounds(mode: Array) -> tuple[Array, Array]:
            if rounding == "trunc":
                return mode - (mode <= 0), mode + (mode >= 0)
            return mode + _ROUNDINGS[rounding][0], mode + _ROUNDINGS[rounding][1]

        def snapped(nearness: Array) -> Array:
            whole = jnp.round(position)
            return jnp.where(jnp.abs(position - whole) <= nearness, whole, actual)

        return self._mode((rounding, *numbers), position, jnp.abs(position), actual, snapped, jnp.add, bounds)

    def _table_row(self, operation: Operation, table: Array, position: Array) -> Array | None:
        if operation.inputs[0] in self.moving or len(operation.inputs) != 2:
            self.hidden = "a table whose knots move"
            return None
        knots = jnp.concatenate([jnp.full(1, -jnp.inf), table, jnp.full(1, jnp.inf)])

        def bounds(mode: Array) -> tuple[Array, Array]:
            return knots[mode.astype(int)], knots[mode.astype(int) + 1]

        def snapped(nearness: Array) -> Array:
            nearest = jnp.asarray(table)[jnp.abs(position[..., None] - table).argmin(-1)]
            on_knot = jnp.where(jnp.abs(position - nearest) <= nearness, nearest, position)
            return operation.apply(table, on_knot.astype(position.dtype))[0]

        actual = operation.apply(table, position)[0]
        return self._mode(("row", operation.outputs), position, jnp.abs(position), actual, snapped, jnp.add, bounds)

    def _mode(
        self,
        key: Hashable,
        position: Array,
        size: Array,
        actual: Array,
        snapped: Callable[[Array], Array],
        turned: Callable[[Array, Array], Array],
        bounds: Callable[[Array], tuple[Array, Array]],
    ) -> Array:
        if key in self.modes:
            return self.modes[key]
        shape = jnp.shape(position)
        start = sum(len(reading.modes) for reading in self.readings)
        self.places[key] = range(start, start + math.prod(shape))
        # An infinite position, as in `t < inf`, is far from its bound and stays there.
        position = jnp.where(jnp.isinf(position), jnp.sign(position), position)
        size = jnp.nan_to_num(size, posinf=1) * self.size_factor

        def own(stacked: Array) -> Array:
            return stacked[start : start + math.prod(shape)].reshape(shape)

        mode = actual = jax.lax.stop_gradient(actual).astype(float)
        if self.nearness is not None:
            mode = jax.lax.stop_gradient(snapped(own(self.nearness))).astype(float)
        elif self.held is not None:
            mode = own(self.held.modes)
            if self.turn is not None:
                direction, before, slack = map(own, self.turn)
                if key in self.meetings:  # a jump may land on the other side, as that of mod(t, 7) does on 0
                    actual = jax.lax.stop_gradient(snapped(slack)).astype(float)
                # After a located turn the position is at its bound, where rounding decides the comparison itself.
                mode = jnp.where(direction != 0, turned(mode, direction), mode)
                mode = jnp.where(jnp.abs(position - before) <= slack, mode, actual)
            mode = jnp.where(self.held.released, actual, mode)
        reading = (mode, position, size, *bounds(mode))
        self.readings.append(Readings(*(jnp.broadcast_to(part, shape).astype(float).ravel() for part in reading)))
        self.modes[key] = mode.astype(jnp.result_type(position))
        return self.modes[key]

    def _note_hidden(self, operation: Operation) -> None:
        if operation.name in ("argmax", "argmin"):
            self.hidden = operation.name
        elif operation.name in _CONTROL_FLOW and _holds_jump(operation.equation.params):
            self.hidden = _CONTROL_FLOW[operation.name]


def _holds_jump(params: dict[str, object]) -> bool:
    equations = [equation for inner in jaxprs_in_params(params) for equation in inner.eqns]
    return any(
        (equation.primitive.name in _JUMPS and _is_real(cast(ShapedArray, equation.invars[0].aval)))
        or (equation.primitive.name != "custom_jvp_call" and _holds_jump(equation.params))
        for equation in equations
    )


def _is_single(value: Array) -> bool:
    return jnp.result_type(value) == jnp.float32


def _is_real(value: Array | ShapedArray) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)
