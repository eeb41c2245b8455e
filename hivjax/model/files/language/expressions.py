"""Giving a parsed expression its meaning: names, indices, whitelisted functions, delays and switches."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import ModelError, hint
from hivjax.model import kernels
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.files.language import evaluation
from hivjax.model.files.language.evaluation import (
    CONSTANT,
    FLOW,
    FUNCTIONS,
    LAG,
    PAST,
    STATE,
    TIME,
    Scope,
    free_indices,
    walk,
)
from hivjax.model.files.language.indices import Indexer, LetterStrata
from hivjax.model.files.language.syntax import Node
from hivjax.model.indexing import Indices, running
from hivjax.model.notation import spelled
from hivjax.model.strata import Strata, joined
from hivjax.model.values import Names, Value
from hivjax.numerics.arrays import Array, Values

_KERNEL_FORMS = {
    "uniform": "uniform(lo, hi)",
    "gamma": "gamma(shape, scale, cutoff)",
    "table": "table([lags], [weights])",
    "points": "points([lags], [weights])",
    "density": "density(expression of s, lo, hi)",
}

_DELAYS = ("lag", "spread")
_ONE_DELAY = "Delay each factor instead: lag(X * lag(Y, a), b) is lag(X, b) * lag(Y, a + b)."
_ONE_LENGTH = "a delay's length is one number. For lengths that differ, write a formula for each label."
_NEVER = -1e30  # the time of a switch that does not turn: finite, so that derivatives are, and before any start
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


def _remedy(need: str, allowed: Iterable[str]) -> str:
    """What to do about an expression that needs more than is allowed in its place."""
    if STATE not in allowed:
        return f"Use numbers{', t and' if TIME in allowed else ' and constant'} parameters."
    if need == FLOW:
        return "Only outputs and delays can name a flow. Put its rate in [define], and use that name in both places."
    return "Use numbers, parameters, t and compartments."


class Formula(NamedTuple):
    """One key of a file: the indices as they are written, and its expression."""

    indices: tuple[str, ...]
    node: Node


class TimeSwitch(Coefficient):
    """A comparison with time. As a coefficient it has its own clock, and steps end where it turns."""

    is_formula = True

    def __init__(self, function: Callable[[Array, Names], Array], at: Value, is_stepwise: bool = False) -> None:
        self.function = function
        self.at = at
        self._is_stepwise = is_stepwise

    def is_stepwise(self) -> bool:
        return self._is_stepwise

    def numbers(self) -> dict[str, Array]:
        return {}

    def form(self) -> Callable[[Array, Names], Array]:
        return self.function

    def evaluate(self, t: Array, own: Values, p: Names) -> Array:
        return self.function(t, p)

    def breaks(self, name: str) -> tuple[Value, ...]:
        return (self.at,)


class Compiler:
    """Binds the names in one file's expressions, and collects the delays and switches that they use."""

    def __init__(self, kinds: Mapping[str, str], strata: Strata, axes: Mapping[str, tuple[str, ...]]) -> None:
        self.kinds = dict(kinds)
        self.strata = strata
        self.axes = dict(axes)
        self.by_spelling = {spelled(name): name for name in kinds}
        self.indexer = Indexer(strata, lambda name: self.axes.get(self.declared(name) or "", ()))
        self.definitions: dict[str, Node] = {}  # in an order in which they can be evaluated
        self.delays: dict[str, kernels.Delay] = {}
        self.switches: dict[str, Coefficient] = {}
        self.rates: dict[str, Node] = {}  # of the flows that are bound so far
        self._uses: dict[str, frozenset[tuple[str, str]]] = {}
        self._degrees: dict[str, float] = {}
        # Equal expressions get one name or one function, so that they share a delay, a switch or a kernel.
        self._names: dict[Node, str] = {}
        self._functions: dict[Node, Callable[..., Array]] = {}

    def declared(self, name: str) -> str | None:
        return name if name in self.kinds else self.by_spelling.get(spelled(name))

    def define(self, name: str, bound: Node) -> None:
        self.definitions[name] = bound
        self.axes[name] = tuple(index.stratum for index in bound.indices if bound.kind == "pieces")
        self._uses[name] = self.uses(bound)
        self._degrees[name] = self._degree(bound)

    def bind(self, node: Node, allowed: Iterable[str], letters: LetterStrata | None = None) -> Node:
        bound = self._bind(node, LAG in allowed, letters or {})
        for kind, name in sorted(self.uses(bound)):
            need = _KIND_NEEDS.get(kind, CONSTANT)
            if need not in allowed:
                which = "" if name.startswith("_") else f" ({name})"
                raise ModelError(f"this cannot depend on {_MEANINGS[need]}{which}. {_remedy(need, allowed)}")
        return bound

    def bind_rate(self, flow: str, node: Node, allowed: Iterable[str], ends: Indices) -> Node:
        """A rate for each value of the letters in a flow's ends."""
        self.rates[flow] = self.bind_over(node, allowed, ends)
        if self.kinds[flow] == FLOW:
            self.axes[flow] = tuple(index.stratum for index in running(ends))
        return self.rates[flow]

    def bind_over(self, node: Node, allowed: Iterable[str], indices: Indices) -> Node:
        """An array with an axis for each of the letters in `indices`."""
        bound = self.bind(node, allowed, self.indexer.scope(indices))
        return Node("over", "", (bound,), indices) if indices else bound

    def delayed_flows(self, node: Node) -> set[str]:
        """The flows that an expression names within a delay. They must be bound before it is."""
        signals = [part.parts[0] for part in walk(node) if part.kind == "call" and part.text in _DELAYS]
        named = [self.declared(n.text) for signal in signals for n in walk(signal) if n.kind in ("name", "index")]
        return {name for name in named if name and self.kinds[name] == FLOW}

    def bind_array(
        self,
        name: str,
        formulas: Sequence[Formula],
        allowed: Iterable[str],
        axes: Sequence[str] | None,
        rest: Node | None = None,
    ) -> Node:
        """The number or array that these formulas give. Without `axes`, its strata are read from them.

        Entries that no formula gives are taken from `rest`, and without it are an error.
        """
        axes = self._axes_from(name, formulas) if axes is None else axes
        pieces = []
        for written, node in formulas:
            indices = self.indexer.resolve(name, written, axes)
            pieces.append(Node("piece", "", (self.bind(node, allowed, self.indexer.scope(indices)),), indices))
        given = np.any(evaluation.owners(name, pieces), axis=0)
        if not axes:
            return pieces[0].parts[0]
        if rest is None and not given.all():
            labels = [self.strata.labels_of[stratum][i] for stratum, i in zip(axes, np.argwhere(~given)[0])]
            raise ModelError(f"{joined(name, labels)} has no formula. Give one for every entry.")
        whole = tuple(self.indexer.whole("", stratum) for stratum in axes)
        return Node("pieces", name, tuple(pieces) if rest is None or given.all() else (rest, *pieces), whole)

    def _axes_from(self, name: str, formulas: Sequence[Formula]) -> list[str]:
        axes = []
        for place, written in enumerate(formulas[0].indices):
            found = (self.indexer.stratum_of(f.indices[place], f.node) for f in formulas if place < len(f.indices))
            stratum = next(filter(None, found), None)
            if stratum is None:
                known = hint(written, [*self.strata.labels_of, *(x for _, own in self.strata.labels for x in own)])
                raise ModelError(f"nothing says which stratum {written!r} is in. Write that stratum's name. {known}")
            axes.append(stratum)
        self.strata.shape(axes)
        return axes

    def uses(self, node: Node) -> frozenset[tuple[str, str]]:
        """The kinds and names that a bound expression reads, through its definitions too."""
        own = [(node.kind, node.text)] if node.kind in (*_KIND_NEEDS, "defined") else []
        through = self._uses[node.text] if node.kind == "defined" else frozenset()
        return through.union(own, *map(self.uses, node.parts))

    def value(self, node: Node, letters: LetterStrata | None = None) -> Value:
        """A constant expression, as a number, a parameter's name or a function of the parameters."""
        bound = self.bind(node, (CONSTANT,), letters)
        if free_indices(bound):
            raise ModelError(_ONE_LENGTH)
        return self.constant(bound)

    def constant(self, bound: Node) -> Value:
        if bound.kind in ("number", "parameter") and not bound.indices:
            return float(bound.text) if bound.kind == "number" else bound.text
        return self._functions.setdefault(bound, lambda p: self.evaluate([bound], Scope(p))[0])

    def function(self, bound: Node) -> Callable[..., Array]:
        """As outputs are called."""
        return lambda t, y, p, now: self.evaluate([bound], Scope(p, t, y, now))[0]

    def evaluate(self, nodes: list[Node], scope: Scope) -> list[Array]:
        needed = {name for node in nodes for kind, name in self.uses(node) if kind == "defined"}
        defined: dict[str, Array] = {}
        for name, node in self.definitions.items():
            if name in needed:
                defined[name] = evaluation.evaluate(node, scope, defined)
        return [evaluation.evaluate(node, scope, defined) for node in nodes]

    def _bind(self, node: Node, has_lag: bool, letters: LetterStrata) -> Node:
        if node.kind in ("name", "index"):
            return self._bind_name(node, has_lag, letters)
        if node.kind == "list":
            raise ModelError("a list in [ ] belongs only in table(...) or points(...). Use ( ) for grouping.")
        if node.kind == "compare":
            node = self._with_label_as_number(node, letters)
        if node.kind == "call":
            if node.text in _DELAYS:
                return self._bind_delay(node, letters)
            if node.text == "sum":
                return self._bind_sum(node, has_lag, letters)
            if node.text == "initial":
                return self._bind_initial(node)
            self._check_call(node)
        return self._as_switch(node._replace(parts=tuple(self._bind(part, has_lag, letters) for part in node.parts)))

    def start_of(self, node: Node) -> str | None:
        """For `initial(X)`, the name under which that value is defined and set."""
        if node.kind != "call" or node.text != "initial" or [part.kind for part in node.parts] != ["name"]:
            return None
        name = self.declared(node.parts[0].text)
        return f"{name}.initial" if name and self.kinds[name] == STATE and not self.axes[name] else None

    def _bind_initial(self, node: Node) -> Node:
        name = self.start_of(node)
        if name is None or name not in self.definitions:
            raise ModelError("an initial value is written initial(X), for a compartment X without strata.")
        return Node("defined", name)

    def _check_call(self, node: Node) -> None:
        if node.text not in FUNCTIONS:
            remedy = hint(node.text, [*FUNCTIONS, "lag", "spread", "sum", "initial"])
            if node.text.lower() in ("and", "or", "not", "xor"):
                remedy = "Write conditions as a and b, a or b, or (not a). For one but not both, write (a) != (b)."
            if self.declared(node.text):
                remedy = f"To multiply, write {node.text} * (...)."
            raise ModelError(f"{node.text[:40]!r} is not a function. {remedy}")
        count = FUNCTIONS[node.text][1]
        if len(node.parts) != count if count else len(node.parts) < 2:
            raise ModelError(f"{node.text} takes {count or 'two or more'} argument(s), not {len(node.parts)}.")

    def _with_label_as_number(self, comparison: Node, letters: LetterStrata) -> Node:
        """In `r == high` the label stands for its number, as the letter does."""
        letter, other = comparison.parts
        if letter.kind != "name" or letter.text not in letters or other.kind not in ("name", "number"):
            return comparison
        labels = self.strata.labels_of[letters[letter.text]]
        if other.text not in labels:
            return comparison
        return comparison._replace(parts=(letter, Node("number", str(labels.index(other.text) + 1))))

    def _bind_name(self, node: Node, has_lag: bool, letters: LetterStrata) -> Node:
        name = node.text
        written = [part.text for part in node.parts]
        if not written and name == "s" and has_lag:
            return Node(LAG, name)
        declared = self.declared(name)
        if not written and name in letters:
            if declared or name == "t":
                raise ModelError(f"{name!r} is both an index and a name here. Use another letter for the index.")
            return Node("letter", name, (), (self.indexer.whole(name, letters[name]),))
        if declared:
            indices = self.indexer.resolve(declared, written, self.axes.get(declared, ()))
            self.indexer.require_in_scope(joined(name, written), indices, letters)
            return self._whole(declared)._replace(indices=indices)
        if not written and name == "t":
            return Node("clock", name)
        if not written and spelled(name) == "pi":
            return Node("number", repr(math.pi))
        raise ModelError(f"{name[:40]!r} is not declared. {hint(name, self.kinds)}")

    def _whole(self, declared: str) -> Node:
        if self.kinds[declared] == "defined" and declared not in self.definitions:
            raise ModelError(f"{declared!r} is defined in terms of itself. Break the circle in [define].")
        return Node(self.kinds[declared], declared)

    def _bind_sum(self, node: Node, has_lag: bool, letters: LetterStrata) -> Node:
        body, *over = node.parts
        if not over and body.kind == "name" and (declared := self.declared(body.text)):
            return Node("total", "", (self._whole(declared),))
        if not over or any(part.kind != "name" for part in over):
            raise ModelError("a sum is written sum(I[r, k], k), with the letters that it runs over, or sum(I).")
        inner = dict(letters)
        for part in over:
            if part.text in inner:
                raise ModelError(f"{part.text!r} is already running here. Give this sum another letter.")
            inner[part.text] = self.indexer.stratum_of(part.text, body) or ""
            if not inner[part.text]:
                raise ModelError(f"the sum runs over {part.text!r}, which no index in it uses.")
        bound = self._bind(body, has_lag, inner)
        used = {index.letter: index.stratum for index in free_indices(bound)}
        if unused := [part.text for part in over if part.text not in used]:
            raise ModelError(f"the sum runs over {unused[0]!r}, which no index in it uses.")
        self.strata.shape(list(used.values()))
        return Node("sum", "", (bound,), tuple(self.indexer.whole(part.text, inner[part.text]) for part in over))

    def _bind_delay(self, node: Node, letters: LetterStrata) -> Node:
        if len(node.parts) not in ((2, 3) if node.text == "lag" else (2,)):
            raise ModelError("a delay is written lag(X, tau), lag(X, tau, longest) or spread(X, kernel).")
        signal = self._with_rates(self.bind(node.parts[0], (CONSTANT, TIME, STATE, PAST, FLOW), letters))
        if inner := sorted(name for kind, name in self.uses(signal) if kind == PAST):
            raise ModelError(f"a delay cannot hold another, and this holds {inner[0]}. {_ONE_DELAY}")
        axes = running(free_indices(signal))
        is_compartment = signal.kind == STATE and signal.indices == axes
        key = node._replace(parts=(Node(STATE, signal.text) if is_compartment else signal, *node.parts[1:]))
        if key not in self._names:
            whole = Node("over", "", (signal,), axes) if axes else signal

            def remembered(t: Array, y: Names, p: Names) -> Array:
                return self.evaluate([whole], Scope(p, t, y))[0]

            of = signal.text if is_compartment else remembered
            if node.text == "lag":
                delay = self._lag(of, node.parts[1:], letters)
            else:
                delay = kernels.spread(of, self._kernel(node.parts[1]))
            label = f"{node.text}({signal.text if is_compartment else '...'})"
            self._names[key] = f"{label} {len(self.delays) + 1}" if label in self.delays else label
            self.delays[self._names[key]] = delay
        return Node(PAST, self._names[key], (), axes)

    def _lag(self, of: str | Callable[..., Array], lengths: Sequence[Node], letters: LetterStrata) -> kernels.Delay:
        """`lengths` are the delay's own, and perhaps its longest. It varies if it reads the time or the state."""
        bound = self.bind(lengths[0], (CONSTANT, TIME, STATE, PAST), letters)
        needs = {_KIND_NEEDS.get(kind, CONSTANT) for kind, _ in self.uses(bound)}
        if PAST in needs:
            raise ModelError("a delay's length cannot read another delay. Use numbers, parameters, t and compartments.")
        if free_indices(bound):
            raise ModelError(_ONE_LENGTH)
        longest = self.value(lengths[1], letters) if lengths[1:] else None
        if needs <= {CONSTANT} and longest is None:
            return kernels.lag(of, self.constant(bound))
        length = self._functions.setdefault(
            Node("length", "", (bound,)), lambda t, y, p: self.evaluate([bound], Scope(p, t, y))[0]
        )
        return kernels.lag(of, length, longest=longest)

    def _with_rates(self, node: Node) -> Node:
        """With its rate's formula for each flow, since only compartments have a past on record."""
        if node.kind != FLOW:
            return node._replace(parts=tuple(map(self._with_rates, node.parts)))
        rate = self.rates[node.text]
        if any(kind == PAST for kind, _ in self.uses(rate)):
            raise ModelError(f"the flow {node.text!r} reads the past itself, so it cannot be delayed. {_ONE_DELAY}")
        name = f"{node.text}.rate"
        self.define(name, rate)
        return node._replace(kind="defined", text=name)

    def _kernel(self, node: Node) -> kernels.Kernel:
        name = spelled(node.text)
        parts = node.parts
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
        density = self._functions.setdefault(
            Node("density", "", (shape,)), lambda s, p: self.evaluate([shape], Scope(p, s=s))[0]
        )
        return kernels.Density(density, self.value(parts[1]), self.value(parts[2]))

    def _degree(self, node: Node) -> float:
        """0 for a constant, 1 for a straight line in time, and more for anything else."""
        if node.kind == "defined":
            return self._degrees[node.text]
        if not node.parts:
            return {"number": 0, "parameter": 0, "letter": 0, "clock": 1}.get(node.kind, math.inf)
        degrees = [self._degree(part) for part in node.parts]
        if node.kind == "negate" or (node.kind == "chain" and node.text[0] in "+-"):
            return max(degrees)
        if node.kind == "chain" and not any(d and sign == "/" for d, sign in zip(degrees[1:], node.text)):
            return sum(degrees)
        return math.inf if any(degrees) else 0

    def _as_switch(self, node: Node) -> Node:
        """Turn `t > 5`, `step(t - 5)`, `max(t - 5, 0)` and the like into a coefficient that knows when it turns."""
        turns = node.kind == "compare" or (node.kind == "call" and node.text in ("step", "abs", "min", "max"))
        if not turns or len(node.parts) > 2 or free_indices(node) or max(map(self._degree, node.parts)) != 1:
            return node
        gap = Node("chain", "-", node.parts) if len(node.parts) == 2 else node.parts[0]

        def at(p: Names) -> Array:
            start, slope = jax.jvp(lambda t: self.evaluate([gap], Scope(p, t))[0], (jnp.zeros(()),), (jnp.ones(()),))
            return jnp.where(slope == 0, _NEVER, -start / jnp.where(slope == 0, 1, slope))

        if node not in self._names:
            self._names[node] = f"_switch{len(self.switches)}"
            self.switches[self._names[node]] = TimeSwitch(
                lambda t, p: self.evaluate([node], Scope(p, t))[0], at, node.kind == "compare" or node.text == "step"
            )
        return Node("coefficient", self._names[node])
