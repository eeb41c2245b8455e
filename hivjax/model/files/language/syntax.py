"""Parsing an expression into a tree. Nothing here, or anywhere else, executes the text."""

import itertools
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

from hivjax.errors import ModelError
from hivjax.model.indexing import Indices
from hivjax.model.strata import split

MOST_CHARACTERS = 4000
MOST_NESTING = 32

_TYPOGRAPHY = str.maketrans({
    "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "²": "^2", "³": "^3",
    "∧": "&", "∨": "|", "¬": "!",
})  # fmt: skip
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|"
    r"(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)?(?:\[[^\[\]]*\])?)"
    r"|(?P<sign>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^<>(),\[\]&|!]|~(?!=)))"
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CHAINS = ({"<", "<="}, {">", ">="}, {"=="})  # languages disagree on any other run of comparisons
# The words are not reserved: each is an operator only where a name could not stand.
_CONNECTIVES = {"or": ("or", "||", "|"), "and": ("and", "&&", "&")}
_NEGATIONS = ("!", "~")
_AFTER_A_CONDITION = (*_CONNECTIVES["or"], *_CONNECTIVES["and"], ")", "]", ",", "")
_JOINING = "Write * to multiply, or join conditions with `and` or `or`."
_REMEDIES = {"=": "Compare with ==, !=, <= or >=.", "~": "Write != for 'is not equal to'.", "%": "Write mod(a, b)."}


class Node(NamedTuple):
    """`kind` is number, name, index, call, list, negate, power, compare, logic, or chain (a sum or a product)."""

    kind: str
    text: str  # the number, the name, the comparison, a chain's signs, or one of and, or, not
    parts: tuple["Node", ...] = ()  # of an index: the labels and letters as they are written
    indices: Indices = ()  # what those mean, once the node is bound


def normalise(text: str) -> str:
    """One spelling for characters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", text)


def parse(text: str, declared: Container[str] = ()) -> Node:
    """If `not` is among the `declared` names, `not - 1` is a difference."""
    if len(text) > MOST_CHARACTERS:
        raise ModelError(
            f"the expression has {len(text)} characters, past the limit of {MOST_CHARACTERS}. Split it in [define]."
        )
    text = text.translate(_TYPOGRAPHY)
    if raised := next((c for c in text if unicodedata.decomposition(c).startswith("<super>")), None):
        raise ModelError(f"{raised!r} is not understood. Write a power with ^.")
    parser = _Parser(normalise(text).strip(), declared)
    node = parser.condition(0)
    if parser.peek():
        raise parser.unexpected()
    return node


def _require_shallow(depth: int) -> None:
    if depth > MOST_NESTING:
        raise ModelError(f"the expression is nested more than {MOST_NESTING} deep. Split it in [define].")


class _Parser:
    def __init__(self, text: str, declared: Container[str]) -> None:
        self.declared = declared
        self.chains = 0  # of comparisons, so far
        self.tokens: list[tuple[str, str]] = []
        at = 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if not match:
                stray = text[at:].strip()[0]
                raise ModelError(f"{stray!r} is not allowed in an expression. {_REMEDIES.get(stray, 'Remove it.')}")
            self.tokens.append((str(match.lastgroup), match.group().strip()))
            at = match.end()
        self.tokens.append(("end", ""))
        self.at = 0

    def peek(self) -> str:
        return self.tokens[self.at][1]

    def next(self) -> str:
        self.at += 1
        return self.tokens[self.at - 1][1]

    def unexpected(self) -> ModelError:
        kind, text = self.tokens[self.at]
        if kind == "end":
            return ModelError("the expression ends too soon. Look for a missing term or closing bracket.")
        before = self.tokens[self.at - 1] if self.at else ("", "")
        if text in _NEGATIONS or before[1].lower() == "not":
            return ModelError(
                "a negation stands before a whole condition. Within arithmetic or a comparison, put it in brackets: "
                "2 * (not x > 1). A factorial is written factorial(x)."
            )
        if text in _CONNECTIVES["or"] + _CONNECTIVES["and"]:
            return ModelError(f"{text!r} needs a condition on each side. An absolute value is written abs(x).")
        if (kind != "sign" or text == "(") and (before[0] in ("number", "name") or before[1] == ")"):
            return ModelError(f"there is no operator between {before[1]!r} and {text!r}. {_JOINING}")
        return ModelError(f"{text!r} is out of place. Check the brackets, and write decimals with a point.")

    def condition(self, depth: int, word: str = "or") -> Node:
        def operand() -> Node:
            return self.condition(depth, "and") if word == "or" else self.negation(depth)

        parts = [operand()]
        while self.peek().lower() in _CONNECTIVES[word]:
            self.next()
            parts.append(operand())
        return Node("logic", word, tuple(parts)) if len(parts) > 1 else parts[0]

    def negation(self, depth: int) -> Node:
        _require_shallow(depth)
        if self.is_at_not():
            self.next()
            if self.is_at_bracket_and_arithmetic():  # it reads as a call, but would negate the arithmetic too
                raise ModelError("it is unclear how much `not` negates. Write (not a) * b, or not ((a) * b).")
            return Node("logic", "not", (self.negation(depth + 1),))
        if self.peek() not in _NEGATIONS:
            return self.comparison(depth)
        sign = self.next()
        operand = self.negation(depth + 1) if self.peek() in _NEGATIONS else self.atom(depth)
        if self.peek().lower() not in _AFTER_A_CONDITION:  # C would negate the operand alone, and R all that follows
            raise ModelError(f"it is unclear how much {sign!r} negates. Write {sign}(a < b), or ({sign}a) < b.")
        return Node("logic", "not", (operand,))

    def is_at_bracket_and_arithmetic(self) -> bool:
        texts = [text for _, text in self.tokens[self.at :]]
        depths = itertools.accumulate((text == "(") - (text == ")") for text in texts)
        following = next((after for depth, after in zip(depths, texts[1:]) if depth <= 0), "")
        return texts[0] == "(" and following in ("*", "/", "+", "-", "^", "**")

    def is_at_not(self) -> bool:
        if self.peek().lower() != "not":
            return False
        kind, following = self.tokens[self.at + 1]
        if following.lower() in ("+", "-", *_CONNECTIVES):
            return self.peek() not in self.declared
        return kind in ("number", "name") or following in ("(", *_NEGATIONS)

    def comparison(self, depth: int) -> Node:
        """`a < t < b` is `a < t and t < b`."""
        chains_before = self.chains
        sides = [self.chain(depth, "+-")]
        signs = []
        while self.peek() in COMPARISONS:
            signs.append(self.next())
            sides.append(self.chain(depth, "+-"))
        links = [Node("compare", sign, pair) for sign, pair in zip(signs, zip(sides, sides[1:]))]
        if len(links) < 2:
            return links[0] if links else sides[0]
        if not any(set(signs) <= allowed for allowed in _CHAINS):
            raise ModelError("chained comparisons must all point one way, as in a < t <= b. Join these with `and`.")
        if self.chains > chains_before:  # a middle term is used twice, so each level would double the tree
            raise ModelError("one chain of comparisons holds another. Join the comparisons with `and`.")
        self.chains += 1
        return Node("logic", "and", tuple(links))

    def chain(self, depth: int, signs: str) -> Node:
        def operand() -> Node:
            return self.chain(depth, "*/") if signs == "+-" else self.signed(depth)

        parts = [operand()]
        used = ""
        while self.peek() in tuple(signs):
            used += self.next()
            parts.append(operand())
        return Node("chain", used, tuple(parts)) if used else parts[0]

    def signed(self, depth: int) -> Node:
        _require_shallow(depth)
        if self.peek() in ("+", "-"):
            sign = self.next()
            operand = self.signed(depth + 1)
            return Node("negate", "", (operand,)) if sign == "-" else operand
        base = self.atom(depth)
        if self.peek() not in ("^", "**"):
            return base
        self.next()
        return Node("power", "", (base, self.signed(depth + 1)))

    def atom(self, depth: int) -> Node:
        kind, text = self.tokens[self.at]
        if kind == "number":
            if float(text) == float("inf"):
                raise ModelError(f"the number {text[:20]} is too large.")
            return Node("number", self.next())
        if kind == "name" and text.endswith("]"):
            name, indices = split(self.next())
            return Node("index", name, tuple(Node("written", index) for index in indices))
        if kind == "name":
            self.next()
            return Node("call", text, self.items(depth, ")")) if self.peek() == "(" else Node("name", text)
        if text == "[":
            return Node("list", "", self.items(depth, "]"))
        if text != "(":
            raise self.unexpected()
        items = self.items(depth, ")")
        if len(items) != 1:
            raise ModelError("a comma is out of place. Write decimals with a point.")
        return items[0]

    def items(self, depth: int, closing: str) -> tuple[Node, ...]:
        self.next()
        items = [self.condition(depth + 1)]
        while self.peek() == ",":
            self.next()
            items.append(self.condition(depth + 1))
        if self.peek() != closing:
            raise self.unexpected()
        self.next()
        return tuple(items)
