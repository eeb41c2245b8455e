"""Reading a model file's parameters."""

import dataclasses
import math

import jax
import numpy as np

from hivjax.errors import ModelError
from hivjax.model.coefficients.forms import Coefficient, Ramp, Sinusoid, Step, Table
from hivjax.model.coefficients.random_walk import RandomWalk
from hivjax.model.files.document import expect, expect_keys
from hivjax.model.files.language.evaluation import CONSTANT, Scope, evaluate, walk
from hivjax.model.files.language.expressions import Compiler
from hivjax.model.files.language.syntax import parse
from hivjax.model.notation import spelled
from hivjax.model.strata import Strata
from hivjax.model.values import Parameter, constants

COEFFICIENTS: dict[str, type] = {"sinusoid": Sinusoid, "step": Step, "ramp": Ramp, "table": Table, "walk": RandomWalk}
_BY_STRATUM = ("mean", "amplitude", "phase", "before", "after")  # a coefficient's times are shared by all strata


def parameter(value: object, shape: tuple[int, ...] = ()) -> Parameter[float | np.ndarray | Coefficient]:
    if not isinstance(value, dict):
        return Parameter(_numbers(value, shape, "a parameter"))
    expect_keys(value, ["value", "min", "max", "doc", "prior", *COEFFICIENTS])
    forms = [key for key in ("value", *COEFFICIENTS) if key in value]
    if len(forms) != 1:
        raise ModelError(f"give exactly one of: value, {', '.join(COEFFICIENTS)}.")
    lowest = number(value.get("min", -math.inf), "min")
    highest = number(value.get("max", math.inf), "max")
    form = forms[0]
    given = _numbers(value[form], shape, "value") if form == "value" else _coefficient(form, value[form], shape)
    doc = expect(value.get("doc", ""), str, "doc")
    return Parameter(given, lowest, highest, doc, prior=prior(value["prior"]) if "prior" in value else None)


def number(value: object, what: str) -> float:
    """A number, or arithmetic on numbers such as "1/69.54"."""
    if not isinstance(value, str):
        return expect(value, float, what)
    node = parse(value)
    for part in walk(node):
        if part.kind in ("name", "index") and spelled(part.text) != "pi":
            raise ModelError(
                f"{what} must be a number or arithmetic on numbers, and {part.text[:40]!r} is neither. "
                "Formulas belong in [define]."
            )
    compiler = Compiler({}, Strata(), {})
    with jax.ensure_compile_time_eval():
        result = float(evaluate(compiler.bind(node, (CONSTANT,)), Scope(constants({})), {}))
    if not math.isfinite(result):
        raise ModelError(f"{value[:40]!r} comes to {result}, and {what} must be finite.")
    return result


def prior(value: object) -> tuple[str | float, ...]:
    """A range, or the name of a distribution followed by its numbers."""
    items = expect(value, list, "a prior")
    form = [items[0]] if items and isinstance(items[0], str) and items[0].replace("-", "").isalpha() else []
    return (*form, *(number(item, "a prior's number") for item in items[len(form) :]))


def nested(value: object, shape: tuple[int, ...]) -> list[object]:
    """The items of nested lists in order, after checking that they have this shape."""
    level = [value]
    for size in shape:
        rows = [row for row in level if isinstance(row, list) and len(row) == size]
        if len(rows) < len(level):
            break
        level = [item for row in rows for item in row]
    else:
        if not any(isinstance(item, list) for item in level):
            return level
    if not shape:
        raise ModelError('a list needs strata. Name them in the key, as in "x[risk]".')
    raise ModelError(f"this needs one number, or lists of the shape {' by '.join(map(str, shape))}.")


def _numbers(value: object, shape: tuple[int, ...], what: str) -> float | np.ndarray:
    if isinstance(value, list):
        return np.reshape([number(item, what) for item in nested(value, shape)], shape)
    return np.full(shape, number(value, what)) if shape else number(value, what)


def _coefficient(form: str, table: object, shape: tuple[int, ...]) -> Coefficient:
    kind = COEFFICIENTS[form]
    fields = dataclasses.fields(kind)
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    numbers = expect_keys(table, [field.name for field in fields], required)
    if form not in ("table", "walk"):
        given = {key: parameter(value, shape if key in _BY_STRATUM else ()) for key, value in numbers.items()}
        return kind(**{key: own if isinstance(numbers[key], dict) else own.value for key, own in given.items()})
    if shape:
        raise ModelError(f"a {form} cannot have strata. Declare one for each, and join them in [define].")
    plain: dict[str, object] = {}
    for key, value in numbers.items():
        if form == "table" or isinstance(value, list):
            plain[key] = [number(item, key) for item in expect(value, list, key)]
        else:
            plain[key] = number(value, key)
    return kind(**plain)
