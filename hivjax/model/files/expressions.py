"""Giving a parsed expression its meaning: names, whitelisted functions, delays and switches."""

import math
import operator
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from hivjax.errors import ModelError, hint
from hivjax.model import kernels
from hivjax.model.coefficients import Coefficient
from hivjax.model.files.syntax import Node
from hivjax.model.values import Array, Names, Value, Values

FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {  # with the number of arguments; 0 means two or more
    **{name: (getattr(jnp, name), 1) for name in ["exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "abs"]},
    **{name: (getattr(jnp, name), 1) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil"]},
    **{name: (getattr(jnp, f"arc{name[1:]}"), 1) for name in ["asin", "acos", "atan"]},
    "ln": (jnp.log, 1),
    "sigmoid": (jax.nn.sigmoid, 1),
    "logistic": (jax.nn.sigmoid, 1),
    "step": (lambda x: jnp.where(x >= 0, 1.0, 0.0), 1),
    "pow": (jnp.power, 2),
    "mod": (jnp.mod, 2),
    "min": (lambda *x: reduce(jnp.minimum, x), 0),
    "max": (lambda *x: reduce(jnp.maximum, x), 0),
    "if": (lambda test, yes, no: jnp.where(test != 0, yes, no), 3),
    "where": (lambda test, yes, no: jnp.where(test != 0, yes, no), 3),
}
_OPERATORS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "<": operator.lt,
    "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_KERNEL_FORMS = {
    "uniform": "uniform(lo, hi)",
    "gamma": "gamma(shape, scale, cutoff)",
    "table": "table([lags], [weights])",
    "points": "points([lags], [weights])",
    "density": "density(expression of s, lo, hi)",
}
_GREEK = {
    letter: (name.capitalize() if letter.isupper() else name)
    for letter in map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3B1, 0x3CA)])
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}

# What an expression may depend on. Bound names are nodes of these kinds.
CONSTANT, TIME, STATE, PAST, FLOW, LAG = "constant", "time", "state", "past", "flow", "lag"
_MEANINGS = {TIME: "time", STATE: "a compartment", PAST: "a delay", FLOW: "a flow", LAG: "s"}
_KIND_NEEDS = {
    "parameter": CONSTANT,
    "coefficient": TIME,
    "clock": TIME,
    STATE: STATE,
    PAST: PAST,
    FLOW: FLOW,
    LAG: LAG,
}


def spelled(name: str) -> str:
    """A name with its Greek letters spelled out, so that β and beta are the same."""
    return "".join(_GREEK.get(letter, letter) for letter in name)


@dataclass
class Scope:
    """What names stand for while an expression is evaluated."""

    p: Names
    t: Array = None
    y: Any = None
    now: Any = None  # delays and flows
    s: Array = None


class _Switch(Coefficient):
    """A comparison with time. As a coefficient it has its own clock, and steps end where it turns."""

    def __init__(self, function: Callable[[Array, Names], Array], at: Value) -> None:
        self.function, self.at = function, at

    def numbers(self) -> dict[str, Any]:
        return {}

    def form(self) -> Any:
        return self.function

    def evaluate(self, t: Array, own: Values, p: Names) -> Array:
        return self.function(t, p)

    def breaks(self, name: str) -> tuple[Value, ...]:
        return (self.at,)


class Compiler:
    """Binds the names in one file's expressions, and collects the delays and switches that they use."""

    def __init__(self, kinds: Mapping[str, str]) -> None:
        self.kinds = dict(kinds)
        self.by_spelling = {spelled(name): name for name in kinds}
        self.definitions: dict[str, Node] = {}  # in an order in which they can be evaluated
        self.delays: dict[str, kernels.Delay] = {}
        self.switches: dict[str, Coefficient] = {}
        self._uses: dict[str, frozenset[tuple[str, str]]] = {}
        self._degrees: dict[str, float] = {}
        self._hidden: dict[Hashable, Any] = {}

    def declared(self, name: str) -> str | None:
        return name if name in self.kinds else self.by_spelling.get(spelled(name))

    def define(self, name: str, node: Node) -> None:
        bound = self.definitions[name] = self.bind(node, (CONSTANT, TIME, STATE, PAST))
        self._uses[name], self._degrees[name] = self.uses(bound), self._degree(bound)

    def bind(self, node: Node, allowed: Iterable[str]) -> Node:
        bound = self._bind(node, LAG in allowed)
        for kind, name in sorted(self.uses(bound)):
            need = _KIND_NEEDS.get(kind, CONSTANT)
            if need not in allowed:
                which = "" if name.startswith("_") else f" ({name})"
                raise ModelError(
                    f"this cannot depend on {_MEANINGS[need]}{which}. Use numbers and constant parameters."
                )
        return bound

    def uses(self, node: Node) -> frozenset[tuple[str, str]]:
        """The kinds and names that a bound expression reads, through its definitions too."""
        own = [(node.kind, node.text)] if node.kind in (*_KIND_NEEDS, "defined") else []
        through = self._uses[node.text] if node.kind == "defined" else frozenset()
        return through.union(own, *map(self.uses, node.parts))

    def value(self, node: Node) -> Value:
        """A constant expression, as a number, a parameter's name or a function of the parameters."""
        bound = self.bind(node, (CONSTANT,))
        if bound.kind in ("number", "parameter"):
            return float(bound.text) if bound.kind == "number" else bound.text
        return self._hidden.setdefault(("value", bound), lambda p: self.evaluate([bound], Scope(p))[0])

    def evaluate(self, nodes: list[Node], scope: Scope) -> list[Array]:
        needed = {name for node in nodes for kind, name in self.uses(node) if kind == "defined"}
        defined: dict[str, Array] = {}
        for name, node in self.definitions.items():
            if name in needed:
                defined[name] = _evaluate(node, scope, defined)
        return [_evaluate(node, scope, defined) for node in nodes]

    def _bind(self, node: Node, has_lag: bool) -> Node:
        if node.kind == "name":
            return self._bind_name(node.text, has_lag)
        if node.kind == "list":
            raise ModelError("a list in [ ] belongs only in table(...) or points(...). Use ( ) for grouping.")
        if node.kind == "call":
            if node.text in ("lag", "spread"):
                return self._bind_delay(node)
            if node.text not in FUNCTIONS:
                times = f" To multiply, write {node.text} * (...)." if self.declared(node.text) else ""
                raise ModelError(
                    f"{node.text[:40]!r} is not a "
                    f"function.{times or ' ' + hint(node.text, [*FUNCTIONS, 'lag', 'spread'])}"
                )
            count = FUNCTIONS[node.text][1]
            if len(node.parts) != count if count else len(node.parts) < 2:
                raise ModelError(f"{node.text} takes {count or 'two or more'} argument(s), not {len(node.parts)}.")
        return self._as_switch(node._replace(parts=tuple(self._bind(part, has_lag) for part in node.parts)))

    def _bind_name(self, name: str, has_lag: bool) -> Node:
        if name == "s" and has_lag:
            return Node(LAG, name)
        if declared := self.declared(name):
            if self.kinds[declared] == "defined" and declared not in self.definitions:
                raise ModelError(f"{declared!r} is defined in terms of itself. Break the circle in [define].")
            return Node(self.kinds[declared], declared)
        if name == "t":
            return Node("clock", name)
        if spelled(name) == "pi":
            return Node("number", repr(math.pi))
        raise ModelError(f"{name[:40]!r} is not declared. {hint(name, self.kinds)}")

    def _bind_delay(self, node: Node) -> Node:
        if len(node.parts) != 2:
            raise ModelError("a delay is written lag(X, tau) or spread(X, kernel).")
        if node not in self._hidden:
            signal = self.bind(node.parts[0], (CONSTANT, TIME, STATE))

            def remembered(t: Array, y: Names, p: Names) -> Array:
                return self.evaluate([signal], Scope(p, t, y))[0]

            of = signal.text if signal.kind == STATE else remembered
            delay = (
                kernels.lag(of, self.value(node.parts[1]))
                if node.text == "lag"
                else kernels.spread(of, self._kernel(node.parts[1]))
            )
            label = f"{node.text}({signal.text if signal.kind == STATE else '...'})"
            self._hidden[node] = f"{label} {len(self.delays) + 1}" if label in self.delays else label
            self.delays[self._hidden[node]] = delay
        return Node(PAST, self._hidden[node])

    def _kernel(self, node: Node) -> kernels.Kernel:
        name, parts = spelled(node.text), node.parts
        if node.kind != "call" or name not in _KERNEL_FORMS:
            raise ModelError(f"spread needs a kernel. Write one of: {'; '.join(_KERNEL_FORMS.values())}.")
        lists = name in ("table", "points")
        if len(parts) != _KERNEL_FORMS[name].count(",") + 1 or any((part.kind == "list") != lists for part in parts):
            raise ModelError(f"this kernel is written {_KERNEL_FORMS[name]}.")
        if lists:
            lags, weights = ([self.value(item) for item in part.parts] for part in parts)
            return (kernels.Tabulated if name == "table" else kernels.Points)(lags, weights)
        if name != "density":
            return (kernels.Uniform if name == "uniform" else kernels.Gamma)(*map(self.value, parts))
        shape = self.bind(parts[0], (CONSTANT, LAG))
        density = self._hidden.setdefault(("density", shape), lambda s, p: self.evaluate([shape], Scope(p, s=s))[0])
        return kernels.Density(density, self.value(parts[1]), self.value(parts[2]))

    def _degree(self, node: Node) -> float:
        """0 for a constant, 1 for a straight line in time, and more for anything else."""
        if node.kind == "defined":
            return self._degrees[node.text]
        if not node.parts:
            return {"number": 0, "parameter": 0, "clock": 1}.get(node.kind, math.inf)
        degrees = [self._degree(part) for part in node.parts]
        if node.kind == "negate" or (node.kind == "chain" and node.text[0] in "+-"):
            return max(degrees)
        if node.kind == "chain" and not any(d and sign == "/" for d, sign in zip(degrees[1:], node.text)):
            return sum(degrees)
        return math.inf if any(degrees) else 0

    def _as_switch(self, node: Node) -> Node:
        """Turn `t > 5`, `step(t - 5)`, `max(t - 5, 0)` and the like into a coefficient that knows when it turns."""
        turns = node.kind == "compare" or (node.kind == "call" and node.text in ("step", "abs", "min", "max"))
        if not turns or len(node.parts) > 2 or max(map(self._degree, node.parts)) != 1:
            return node
        gap = Node("chain", "-", node.parts) if len(node.parts) == 2 else node.parts[0]

        def at(p: Names) -> Array:
            start, slope = jax.jvp(lambda t: self.evaluate([gap], Scope(p, t))[0], (jnp.zeros(()),), (jnp.ones(()),))
            return jnp.where(slope == 0, -1e30, -start / jnp.where(slope == 0, 1, slope))

        if node not in self._hidden:
            self._hidden[node] = f"_switch{len(self.switches)}"
            self.switches[self._hidden[node]] = _Switch(lambda t, p: self.evaluate([node], Scope(p, t))[0], at)
        return Node("coefficient", self._hidden[node])


def _evaluate(node: Node, scope: Scope, defined: Values) -> Array:
    if node.kind == "number":
        return jnp.asarray(float(node.text))
    if not node.parts:
        if node.kind in ("clock", LAG):
            return scope.t if node.kind == "clock" else scope.s
        sources = {"parameter": scope.p, "coefficient": scope.p, "defined": defined, STATE: scope.y}
        return sources.get(node.kind, scope.now)[node.text]
    if node.kind == "power" and node.parts[1].kind == "number" and float(node.parts[1].text) in range(65):
        return _evaluate(node.parts[0], scope, defined) ** int(float(node.parts[1].text))
    parts = [_evaluate(part, scope, defined) for part in node.parts]
    if node.kind == "chain":
        return reduce(lambda total, term: _OPERATORS[term[0]](total, term[1]), zip(node.text, parts[1:]), parts[0])
    if node.kind == "compare":
        return jnp.where(_OPERATORS[node.text](*parts), 1.0, 0.0)
    if node.kind == "call":
        return FUNCTIONS[node.text][0](*parts)
    return -parts[0] if node.kind == "negate" else jnp.power(*parts)
