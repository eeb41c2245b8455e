"""Building the expressions of a model file."""

import math
from collections.abc import Callable, Iterable

from hivjax.model.files.language.syntax import Node

ZERO = Node("number", "0")
ONE = Node("number", "1")
TIME = Node("name", "t")


def number(value: float) -> Node:
    if value < 0:
        return negative(number(-value))
    if not math.isfinite(value):  # a model file has no word for these
        return Node("chain", "/", (ZERO if math.isnan(value) else ONE, ZERO))
    return Node("number", repr(abs(float(value))).removesuffix(".0"))


def value_of(node: Node) -> float | None:
    """The number that `node` is, if it is no more than that."""
    if node.kind == "negate":
        value = value_of(node.parts[0])
        return None if value is None else -value
    return float(node.text) if node.kind == "number" else None


def name(text: str) -> Node:
    return Node("name", text)


def call(function: str, *arguments: Node) -> Node:
    return Node("call", function, arguments)


def is_call(node: Node, *functions: str) -> bool:
    return node.kind == "call" and node.text in functions


def compare(left: Node, sign: str, right: Node) -> Node:
    return Node("compare", sign, (left, right))


def negative(node: Node) -> Node:
    return node.parts[0] if node.kind == "negate" else Node("negate", "", (node,))


def joined(left: Node, sign: str, right: Node) -> Node:
    """`left sign right`, for one of + - * /."""
    family = "+-" if sign in "+-" else "*/"
    if right == (ZERO if family == "+-" else ONE):
        return left
    if (left, sign) in ((ZERO, "+"), (ONE, "*")):
        return right
    if left.kind == "chain" and left.text[0] in family:
        return Node("chain", left.text + sign, (*left.parts, right))
    return Node("chain", sign, (left, right))


def total(terms: Iterable[Node]) -> Node:
    result = ZERO
    for term in terms:
        result = joined(result, "+", term)
    return result


def product(factors: Iterable[Node]) -> Node:
    result = ONE
    for factor in factors:
        result = joined(result, "*", factor)
    return result


def truth(node: Node) -> Node:
    """1 or 0. SBML takes any number but zero as true."""
    return node if _is_truth(node) else compare(node, "!=", ZERO)


def opposite(condition: Node) -> Node:
    return compare(condition, "==", ZERO)


def _is_truth(node: Node) -> bool:
    is_conjunction = node.kind == "chain" and set(node.text) == {"*"} and all(map(_is_truth, node.parts))
    return node.kind == "compare" or node in (ZERO, ONE) or is_conjunction


def with_parts(node: Node, change: Callable[[Node], Node]) -> Node:
    return node._replace(parts=tuple(map(change, node.parts)))
