"""A traced function as one flat list of operations, in which equal subexpressions are one value."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hivjax.numerics.arrays import Array

# Functions of jax.numpy that are one switch, though they are written with several comparisons or with a loop.
_WHOLE = ("remainder", "floor_divide", "searchsorted")
_BODY = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}


def shape_of(atom: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, atom.aval)


@dataclass(frozen=True)
class Operation:
    """`inputs` and `outputs` are the numbers of values."""

    name: str
    equation: JaxprEqn
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @cached_property
    def signature(self) -> Hashable:
        """What operations have in common that do the same to operands of the same types."""
        dtypes = tuple(shape_of(atom).dtype for atom in self.equation.invars)
        return self.equation.primitive, dtypes, tuple(sorted(self.equation.params.items()))

    def apply(self, *operands: Array) -> list[Array]:
        primitive = self.equation.primitive
        results = primitive.bind(*operands, **primitive.get_bind_params(self.equation.params))
        return list(results) if primitive.multiple_results else [results]


@dataclass
class Program:
    """Values are numbered: first the inputs, and then constants and results as they arise."""

    inputs: int
    operations: list[Operation] = field(default_factory=list)
    constants: dict[int, Array] = field(default_factory=dict)
    outputs: list[int] = field(default_factory=list)


def trace(function: Callable[..., object], *args: object) -> tuple[Program, jax.tree_util.PyTreeDef]:
    """The operations that the result of `function` needs, and the structure of that result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    flattener = _Flattener(len(closed.jaxpr.invars))
    program = flattener.program
    program.outputs = flattener.inline(closed.jaxpr, closed.consts, range(program.inputs))
    needed = set(program.outputs)
    kept = []
    for operation in reversed(program.operations):
        if needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    program.operations = kept[::-1]
    return program, jax.tree.structure(shapes)


class _Flattener:
    def __init__(self, inputs: int) -> None:
        self.program = Program(inputs)
        self.count = inputs
        self.known: dict[Hashable, tuple[int, ...]] = {}

    def inline(self, jaxpr: Jaxpr, consts: Sequence[Array], arguments: Sequence[int]) -> list[int]:
        numbers = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(self._constant, consts), *arguments]))

        def number(atom: Var | Literal) -> int:
            return self._constant(atom.val) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            inputs = tuple(map(number, equation.invars))
            body = _body(equation)
            if body is None:
                outputs: Sequence[int] = self._operation(equation, inputs)
            else:
                outputs = self.inline(getattr(body, "jaxpr", body), getattr(body, "consts", ()), inputs)
            numbers.update(zip(equation.outvars, outputs))
        return [number(atom) for atom in jaxpr.outvars]

    def _numbered(self, key: Hashable, count: int) -> tuple[tuple[int, ...], bool]:
        """The numbers of the values that `key` describes, and whether they are new."""
        is_new = key not in self.known
        if is_new:
            self.known[key] = tuple(range(self.count, self.count + count))
            self.count += count
        return self.known[key], is_new

    def _constant(self, value: Array) -> int:
        is_number = np.ndim(value) == 0 and not isinstance(value, jax.core.Tracer)
        key = (jax.typeof(value), np.asarray(value).tobytes()) if is_number else id(value)
        (number,), is_new = self._numbered(key, 1)
        if is_new:
            self.program.constants[number] = value
        return number

    def _operation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> tuple[int, ...]:
        key = (equation.primitive, inputs, tuple(sorted(equation.params.items())))  # JAX's parameters are hashable
        outputs, is_new = self._numbered(key, len(equation.outvars))
        if is_new:
            name = equation.params["name"] if equation.primitive.name in _BODY else equation.primitive.name
            self.program.operations.append(Operation(name, equation, inputs, outputs))
        return outputs


def _body(equation: JaxprEqn) -> Jaxpr | None:
    """The program inside a call that is to be opened.

    A function with its own derivative rule stays whole, as its author made it smooth. `relu` is the exception.
    """
    name = equation.primitive.name
    params = equation.params
    if name == "custom_jvp_call":
        calls = [inner.params.get("name") for inner in params["call_jaxpr"].eqns]
        return params["call_jaxpr"] if calls == ["relu"] else None
    if name not in _BODY or params.get("name") in _WHOLE:
        return None
    return params[_BODY[name]]
