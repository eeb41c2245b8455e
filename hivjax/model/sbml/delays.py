"""SBML's `delay`, in terms of a model file's `lag`, which cannot hold another in its signal or in its length."""

from collections.abc import Mapping

from hivjax.model.files.language.evaluation import walk
from hivjax.model.files.language.syntax import Node
from hivjax.model.sbml import terms
from hivjax.model.sbml.document import unsupported
from hivjax.model.sbml.draft import DELAY, Draft
from hivjax.model.sbml.terms import TIME, ZERO, call, is_call, joined, with_parts


class Delays:
    def __init__(self, draft: Draft, assigned: Mapping[str, list[Node]]) -> None:
        """`assigned` has the values that events give to each compartment."""
        self.draft = draft
        self.assigned = assigned
        self._shifted: dict[tuple[str, Node], Node] = {}

    def rewrite(self) -> None:
        draft = self.draft
        for name in draft.in_order(draft.definitions):
            draft.definitions[name] = self._resolved(draft.definitions[name])
        draft.equations = {name: self._resolved(rate) for name, rate in draft.equations.items()}
        draft.flows = {name: flow._replace(rate=self._resolved(flow.rate)) for name, flow in draft.flows.items()}
        draft.pulses = {name: pulse._replace(when=self._resolved(pulse.when)) for name, pulse in draft.pulses.items()}

    def _resolved(self, node: Node) -> Node:
        node = with_parts(node, self._resolved)
        return self._delayed(*node.parts) if is_call(node, "lag") else node

    def _delayed(self, signal: Node, length: Node) -> Node:
        draft = self.draft
        self._require_fixed_constants(signal, set())
        if length == ZERO or not draft.reads(signal):
            return signal
        varies = bool(draft.reads(length))
        if varies and self._is_among_constants(length):
            return self._by_cases(signal, length)
        needs_no_record = varies and all(name == "t" or self._is_clock(name) for name in draft.reads(signal))
        if needs_no_record or DELAY in draft.reads(signal):
            return self._shift(signal, length)
        return self._lag(signal, length)

    def _lag(self, signal: Node, length: Node) -> Node:
        if DELAY in self.draft.reads(length):
            raise unsupported("the length of a delay depends on a delayed value")
        return call("lag", signal, length)

    def _is_among_constants(self, length: Node) -> bool:
        """Whether it only switches among fixed lengths."""
        if not self.draft.reads(length):
            return True
        if is_call(length, "if"):
            return all(map(self._is_among_constants, length.parts[1:]))
        if length.kind == "name" and length.text in self.draft.definitions:
            return self._is_among_constants(self.draft.definitions[length.text])
        return length.kind == "name" and self._has_levels(length.text)

    def _by_cases(self, signal: Node, length: Node) -> Node:
        """A fixed delay for each of the lengths, which is quicker to solve than one that varies."""
        if is_call(length, "if"):
            return call("if", length.parts[0], *(self._delayed(signal, branch) for branch in length.parts[1:]))
        if length.text in self.draft.definitions:
            return self._delayed(signal, self.draft.definitions[length.text])
        result = self._delayed(signal, call("initial", length))
        for level in dict.fromkeys(self.assigned[length.text]):
            result = call("if", terms.compare(length, "==", level), self._delayed(signal, level), result)
        return result

    def _require_fixed_constants(self, signal: Node, seen: set[str]) -> None:
        for name in {node.text for node in walk(signal) if node.kind == "name"} - seen:
            seen.add(name)
            if name in self.draft.timed and name in self.draft.constants:
                raise unsupported(f"it delays the constant {name!r}, whose initial assignment reads the time")
            if name in self.draft.definitions:
                self._require_fixed_constants(self.draft.definitions[name], seen)

    def _has_levels(self, state: str) -> bool:
        """Whether only events change it, and only to constants."""
        is_set = state in self.assigned and not self.draft.is_flowing(state)
        return is_set and not any(map(self.draft.reads, self.assigned[state]))

    def _is_clock(self, state: str) -> bool:
        """Whether it moves at a constant rate, so that its past is known without a record."""
        draft = self.draft
        is_plain = state in draft.equations and state not in self.assigned and state not in draft.timed
        return is_plain and not draft.reads(draft.equations[state])

    def _shift(self, node: Node, length: Node) -> Node:
        """`node` at t - length, by moving the delay in to what it reads."""
        draft = self.draft
        if not draft.reads(node):
            return node
        if node == TIME:
            return joined(TIME, "-", length)
        if is_call(node, "lag"):  # its own length is then that of the earlier time
            return self._lag(node.parts[0], joined(self._shift(node.parts[1], length), "+", length))
        if node.kind != "name":
            return with_parts(node, lambda part: self._shift(part, length))
        if node.text in draft.definitions:
            if (node.text, length) not in self._shifted:
                formula = self._shift(draft.definitions[node.text], length)
                self._shifted[node.text, length] = draft.define(f"{node.text}_delayed", formula)
            return self._shifted[node.text, length]
        if not (draft.reads(length) and self._is_clock(node.text)):
            return self._lag(node, length)
        elapsed = call("max", joined(TIME, "-", length), ZERO)
        return joined(call("initial", node), "+", joined(draft.equations[node.text], "*", elapsed))
