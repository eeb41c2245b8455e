"""Observable and noise formulas: parsed by `petab` into SymPy's trees, which are computed here, node by node."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from hivjax.calibrate.petab.files import Row, as_number
from hivjax.calibrate.petab.slopes import Sloped
from hivjax.model.batch import Batch
from hivjax.model.files.language.evaluation import FUNCTIONS
from hivjax.numerics.arrays import Array, Values
from hivjax.runtime.jacobians import with_slopes
from hivjax.runtime.tiles import over_members
from hivjax.runtime.tiling import Tiling

if TYPE_CHECKING:
    import sympy

_TILING = Tiling(width=1024, per_call=1, fits_cache=1024, sizes_per_doubling=1)  # a formula holds few numbers
_SYMBOLS = "symbols"
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY))


def _folded(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda *parts: reduce(function, parts)


def _reciprocal_of(name: str) -> Callable[[Array], Array]:
    return lambda x: 1 / FUNCTIONS[name][0](x)


def _of_reciprocal(name: str) -> Callable[[Array], Array]:
    return lambda x: FUNCTIONS[name][0](1 / x)


def _first_that_holds(*pieces: tuple[Array, Array]) -> Array:
    return jnp.select([jnp.asarray(condition, bool) for _, condition in pieces], [value for value, _ in pieces], np.nan)


# By the name of the node's class in SymPy.
_OPERATIONS: dict[str, Callable[..., Array | tuple[Array, Array]]] = {
    **{name: FUNCTIONS[name][0] for name in ("exp", *_TRIGONOMETRY, *(f"a{name}" for name in _TRIGONOMETRY))},
    **{name: _reciprocal_of(other) for name, other in _RECIPROCALS.items()},
    **{f"a{name}": _of_reciprocal(f"a{other}") for name, other in _RECIPROCALS.items()},
    "Add": _folded(operator.add),
    "Mul": _folded(operator.mul),
    "Min": _folded(jnp.minimum),
    "Max": _folded(jnp.maximum),
    "And": _folded(jnp.logical_and),
    "Or": _folded(jnp.logical_or),
    "Not": jnp.logical_not,
    "Pow": jnp.power,
    "log": lambda x, base=None: jnp.log(x) if base is None else jnp.log(x) / jnp.log(base),
    "Abs": jnp.abs,
    "sign": jnp.sign,
    "Equality": jnp.equal,
    "Unequality": jnp.not_equal,
    "StrictLessThan": jnp.less,
    "LessThan": jnp.less_equal,
    "StrictGreaterThan": jnp.greater,
    "GreaterThan": jnp.greater_equal,
    "BooleanTrue": lambda: jnp.array(True),
    "BooleanFalse": lambda: jnp.array(False),
    "ITE": jnp.where,
    "ExprCondPair": lambda value, condition: (value, condition),
    "Piecewise": _first_that_holds,
}


def parsed(row: Row, column: str) -> "sympy.Basic":
    import sympy
    from petab.v1.math import sympify_petab

    if not row[column]:
        raise row.fault(f"{column} is empty.")
    number = as_number(row[column])  # a cell may hold .5, which is no formula
    try:
        tree = sympify_petab(row[column] if number is None else number)
    except (ValueError, TypeError, AssertionError, AttributeError, RecursionError, ArithmeticError) as error:
        raise row.fault(f"{column} cannot be read. {str(error)[:300] or type(error).__name__}") from None
    for node in sympy.preorder_traversal(tree):
        is_number = node.is_Atom and node.is_number and node.is_extended_real
        if not (node.is_Symbol or is_number or type(node).__name__ in _OPERATIONS):
            raise row.fault(f"{column} comes to hold {str(node)[:80]}, which hivjax cannot compute.")
    return tree


def _computed(node: "sympy.Basic", symbols: Values) -> Array | float | tuple[Array, Array]:
    if node.is_Symbol:
        return symbols[node.name]
    if node.is_Atom and node.is_number:
        return float(node)
    return _OPERATIONS[type(node).__name__](*(_computed(part, symbols) for part in node.args))


@dataclass(frozen=True)
class Formulas:
    """Several that are computed together."""

    trees: tuple["sympy.Basic", ...]

    @property
    def symbols(self) -> list[str]:
        return sorted({symbol.name for tree in self.trees for symbol in tree.free_symbols})

    def __call__(self, symbols: Sloped) -> Sloped:
        """As (members, formulas), from (members, symbols)."""
        members = len(symbols.value)
        batch = Batch({_SYMBOLS: symbols.value if self.symbols else np.zeros((members, 1))}, (_SYMBOLS,))
        if not symbols.slopes.size:
            return Sloped.plain(over_members(_kernel, self, batch, (), _TILING)[0], symbols.free)
        value, partials, _ = over_members(with_slopes, (_kernel, self, (_SYMBOLS,)), batch, (), _TILING)
        with np.errstate(invalid="ignore", over="ignore"):
            terms = partials[..., None] * symbols.slopes[:, :, None]
            # What does not move adds nothing, even where the formula is infinitely steep in it.
            return Sloped(np.asarray(value), np.sum(terms, axis=1, where=symbols.slopes[:, :, None] != 0))


def _kernel(formulas: Formulas, values: Values, _: tuple[()]) -> tuple[Array, tuple[()]]:
    columns = values[_SYMBOLS].T
    symbols = dict(zip(formulas.symbols, columns))
    found = [jnp.asarray(_computed(tree, symbols), float) for tree in formulas.trees]
    return jnp.stack([jnp.broadcast_to(one, columns.shape[1:]) for one in found]), ()
