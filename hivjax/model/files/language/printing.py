"""The arithmetic that JAX records for a function, as terms in the syntax of a model file."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, cast

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hivjax.errors import ModelError
from hivjax.model.files.language.evaluation import FUNCTIONS
from hivjax.numerics.arrays import Array, Numbers


class Rank(IntEnum):
    """How tightly a term holds together. One that ranks too low for its place is put in brackets."""

    OR = 0
    AND = 1
    NOT = 2
    COMPARISON = 3
    SUM = 4
    PRODUCT = 5
    SIGN = 6
    POWER = 7
    ATOM = 8


_INFIX = {
    "add": ("+", Rank.SUM),
    "sub": ("-", Rank.SUM),
    "mul": ("*", Rank.PRODUCT),
    "div": ("/", Rank.PRODUCT),
    "pow": ("^", Rank.POWER),
    "lt": ("<", Rank.COMPARISON),
    "le": ("<=", Rank.COMPARISON),
    "gt": (">", Rank.COMPARISON),
    "ge": (">=", Rank.COMPARISON),
    "eq": ("==", Rank.COMPARISON),
    "ne": ("!=", Rank.COMPARISON),
}
_LOGICAL = {"or": ("or", Rank.OR), "and": ("and", Rank.AND), "xor": ("!=", Rank.COMPARISON)}  # of truth values only
_CALLS = {name: name for name in FUNCTIONS} | {"logistic": "sigmoid"}
_NESTED = ("jit", "pjit", "custom_jvp_call", "closed_call")
_COPIES = ("convert_element_type", "copy", "copy_p", "broadcast_in_dim")


class Term(NamedTuple):
    form: str  # with {} for each part
    rank: int = Rank.ATOM
    parts: tuple[tuple["Term", int], ...] = ()  # each with the least rank that needs no brackets

    @property
    def is_condition(self) -> bool:
        """Whether its value is 1 or 0."""
        return self.rank <= Rank.COMPARISON

    def reads(self, name: str) -> bool:
        return self.form == name or any(part.reads(name) for part, _ in self.parts)


def number(value: Numbers) -> Term:
    if np.size(value) != 1:
        raise ModelError("it uses arrays")
    scalar = float(np.asarray(value).reshape(()))
    return Term(repr(scalar).removesuffix(".0"), Rank.SIGN if scalar < 0 else Rank.ATOM)


def interpret(jaxpr: Jaxpr, consts: Sequence[Array], inputs: list[Term]) -> list[Term]:
    """The terms that a traced program returns, from those that it is given."""
    known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), [*map(number, consts), *inputs]))

    def read(variable: Var | Literal) -> Term:
        return number(variable.val) if isinstance(variable, Literal) else known[id(variable)]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(variable) for variable in equation.invars]
        if any(_shaped(variable).shape for variable in equation.outvars):
            raise ModelError("it uses arrays")
        inner = equation.params.get("jaxpr", equation.params.get("call_jaxpr"))
        if equation.params.get("name") == "remainder":
            results = [_call("mod", operands)]
        elif inner is not None and name in _NESTED:
            results = interpret(inner.jaxpr, inner.consts, operands)
        else:
            results = [_operation(name, operands, equation)]
        known |= dict(zip(map(id, equation.outvars), results))
    return [read(variable) for variable in jaxpr.outvars]


def _shaped(variable: Var | Literal) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def _call(function: str, arguments: Sequence[Term]) -> Term:
    return Term(f"{function}({', '.join('{}' for _ in arguments)})", parts=tuple((part, 0) for part in arguments))


def _infix(name: str, left: Term, right: Term) -> Term:
    if name == "mul" and Term("1") in (left, right):
        return right if left == Term("1") else left
    if name == "ne" and left.is_condition and right == Term("0"):
        return left
    sign, rank = (_INFIX | _LOGICAL)[name]
    chains = rank in (Rank.OR, Rank.AND, Rank.SUM, Rank.PRODUCT)  # a - b - c needs no brackets, and (a < b) < c does
    return Term(f"{{}} {sign} {{}}", rank, ((left, rank if chains else rank + 1), (right, rank + 1)))


def _operation(name: str, operands: list[Term], equation: JaxprEqn) -> Term:
    if name in ("integer_pow", "square"):
        return _infix("pow", operands[0], number(equation.params.get("y", 2)))
    if name in _INFIX:
        return _infix(name, *operands)
    if name in _CALLS:
        return _call(_CALLS[name], operands)
    if name == "select_n" and len(operands) == 3:
        condition, if_false, if_true = operands
        if condition.is_condition and (if_true, if_false) == (Term("1"), Term("0")):
            return condition
        return _call("if", [condition, if_true, if_false])
    if name == "neg":
        return Term("-{}", Rank.SIGN, ((operands[0], Rank.SIGN),))
    before, after = (_shaped(variables[0]).dtype.kind for variables in (equation.invars, equation.outvars))
    if name in _LOGICAL and after == "b":
        return _infix(name, *operands)
    if name == "not" and after == "b":
        return Term("not ({})", Rank.NOT, ((operands[0], Rank.OR),))  # brackets tell it from a parameter named `not`
    if name == "convert_element_type" and after == "b" and before != "b":
        return _infix("ne", operands[0], number(0))
    truncates = before == "f" and after != "f"
    if name in _COPIES and not truncates:
        return operands[0]
    raise ModelError(f"it uses {name!r}, which files do not have")
