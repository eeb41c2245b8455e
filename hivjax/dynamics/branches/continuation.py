"""Following a branch of equilibria as one parameter changes, round its folds, by pseudo-arclength continuation.

Lengths along the branch are relative to each compartment's size and to the parameter's range, so units do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.stability.spectra import Spectrum, spectrum
from hivjax.dynamics.steady import steady_states
from hivjax.dynamics.steady.balance import LONGEST_STEP, Balance, Point
from hivjax.dynamics.steady.faces import Face
from hivjax.dynamics.steady.relaxation import Found, Status
from hivjax.numerics.linear import solve

# Steps along the branch, in scaled lengths.
_LONGEST = 0.3
_FIRST = _LONGEST / 4
_SHORTEST = 1e-7
_AT_A_FACE = 1e-4  # if a step as short as this makes a compartment negative, the branch ends there
_LONGER = 1.5  # after a step that was taken
_SHORTER = 3  # after one that was not
_BESIDE = 0.7  # a branch that returns within this share of a step of its first node is closed
_LEAST_LOOP = 8  # nodes; with fewer it has not left that node yet
_RANGE = 8.0  # the length of the parameter's whole range, which therefore takes 25 steps or more
_MOST_STEPS = 2000

_CORRECTIONS = 8  # Newton steps back onto the branch
_CORRECTED = 1e-9  # the scaled size of the last
_INERTIA = LONGEST_STEP**-1.5  # of the fastest rate: keeps the matrix regular where a total is conserved
_SAME_VALUE = 1e-12  # of the parameter's scale
_RELATIVE_WIDTH = 4  # over several decades, the parameter's scale is this many times its value
_NEGATIVE = 1e-6  # the share of its scale by which a compartment may be below zero
_ROUNDING = 1e-12  # of a compartment's scale
_EMPTIED = 1e-6  # of a compartment's size one step before: the branch has reached a face
_STRAIGHT = 0.95  # the least cosine between successive tangents; a sharper turn may be a jump to another branch
_EXTINCT = 1e-7  # the share of the branch's largest number infected at which it has met the disease-free one
_UNBOUNDED = 1e9  # times the size that the branch was first seen at
_DIFFERENCE = 1e-7  # the relative change of the parameter for its finite difference
_BISECTIONS = 32
_SAME_VALUE_OF_POINTS = 1e-4  # of the parameter's scale: special points that are nearer may be one
_SAME_STATE = 1e-2  # relatively. Beside a fold the state moves as the square root of the parameter
_ROOTS = 4  # that are resolved at each node


@dataclass(frozen=True, eq=False)
class Node:
    """An equilibrium on a branch. `z` is its rows, its population's growth rate if it has one, and the parameter."""

    z: np.ndarray
    tangent: np.ndarray
    balance: Balance

    @property
    def value(self) -> float:
        return float(self.z[-1])

    @property
    def point(self) -> Point:
        return _point(self.balance, self.z)

    @property
    def state(self) -> Found:
        return Found(self.balance.whole(self.point.x), self.point.growth, np.asarray(Status.SETTLED))

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum(self.balance.system, self.state, _ROOTS)

    def reversed(self) -> "Node":
        return Node(self.z, -self.tangent, self.balance)


@dataclass
class Path:
    nodes: list[Node] = field(default_factory=list)  # in order
    ends: list[Node] = field(default_factory=list)  # at which something has died out
    stalled_at: list[float] = field(default_factory=list)


def width(low: float, high: float, value: float) -> float:
    """The scale of a parameter. Over a range of several decades it follows the value."""
    return min(high - low, _RELATIVE_WIDTH * value) if low > 0 else high - low


def _point(balance: Balance, z: np.ndarray) -> Point:
    size = len(balance.rows)
    return Point(z[None, :size], np.asarray(z[size] if balance.system.structure.scale_free else 0.0))


def is_at(node: Node, state: Found) -> bool:
    """Whether a state, which may be on another face, is that of a special point."""
    whole = steady_states.endemic_balance(node.balance.system)
    return bool(whole.relative(node.state.x[:, whole.rows], (node.state.x - state.x)[:, whole.rows]) < _SAME_STATE)


class Continuation:
    """The branches on one face of the models `system_at(value)`, for values from `low` to `high`."""

    def __init__(self, system_at: Callable[[float], Collocation], low: float, high: float, face: Face) -> None:
        self.system_at = system_at
        self.low = low
        self.high = high
        self.face = face

    def _balance(self, value: float) -> Balance:
        return steady_states.on_face(self.system_at(value), self.face)

    def _width(self, value: float) -> float:
        return width(self.low, self.high, value)

    def _scales(self, balance: Balance, z: np.ndarray) -> np.ndarray:
        x = _point(balance, z).x
        rows = balance.scales(x) @ balance.sums * np.sqrt(x.size)
        growth = [balance.terms(_point(balance, z)).rate] if balance.system.structure.scale_free else []
        return np.concatenate([rows, growth, [self._width(z[-1]) / _RANGE]])

    def _equations(self, balance: Balance, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = _point(balance, z)
        terms = balance.terms(point)
        slopes = terms.new_slopes + terms.rest_slopes - np.eye(len(terms.new)) * terms.rate * _INERTIA
        by_growth = terms.by_growth[0] + terms.by_growth[1]
        matrix, imbalance = balance.bordered(point, slopes, by_growth, (terms.new + terms.rest)[:, None])
        return np.asarray(matrix), np.asarray(imbalance[:, 0])

    def _corrected(self, guess: np.ndarray, normal: np.ndarray, scales: np.ndarray) -> Node | None:
        """The equilibrium in the plane through `guess` that has the given normal in scaled coordinates."""
        z = guess
        for _ in range(_CORRECTIONS):
            balance = self._balance(z[-1])
            by_state, imbalance = self._equations(balance, z)
            nudge = _DIFFERENCE * self._width(z[-1]) * (1 if z[-1] < (self.low + self.high) / 2 else -1)
            by_value = (self._equations(self._balance(z[-1] + nudge), z)[1] - imbalance) / nudge
            matrix = np.vstack([np.column_stack([by_state, by_value]) * scales, normal])
            right = np.column_stack([np.append(-imbalance, 0), np.eye(len(z))[-1]])
            sizes = np.abs(matrix).max(1, keepdims=True)
            change, tangent = solve(matrix / sizes, right / sizes).T
            if not np.abs(change).max() < 1:
                return None
            z = z + change * scales
            if np.abs(change).max() < _CORRECTED:
                return Node(z, tangent * scales, self._balance(z[-1]))
        return None

    def _ahead(self, node: Node, length: float) -> Node | None:
        scales = self._scales(node.balance, node.z)
        direction = node.tangent / np.linalg.norm(node.tangent / scales)
        guess = node.z + length * direction
        normal = direction / scales
        if not self.low <= guess[-1] <= self.high:  # the last step ends on the end of the range
            guess = node.z + direction * (np.clip(guess[-1], self.low, self.high) - node.value) / direction[-1]
            guess[-1] = np.clip(guess[-1], self.low, self.high)
            normal = np.sign(direction[-1]) * np.eye(len(guess))[-1]
        found = self._corrected(guess, normal, scales)
        if found is None or np.linalg.norm((found.z - guess) / scales) > length:
            return None
        turn = (found.tangent / scales) @ (direction / scales) / np.linalg.norm(found.tangent / scales)
        return found if turn > _STRAIGHT else None

    def _follow(self, first: Node, path: Path) -> tuple[list[Node], bool]:
        """The nodes after `first`, and whether they come round to it again."""
        nodes = [first]
        length = _FIRST
        spec = first.balance.system.spec
        size = first.balance.size(first.point.x)
        most = 0.0
        while len(nodes) < _MOST_STEPS and length > _SHORTEST:
            last = nodes[-1]
            room = (self.high - last.value) if last.tangent[-1] > 0 else (last.value - self.low)
            infected = float(last.balance.number_infected(last.point.x))
            most = max(most, infected)
            if room <= _SAME_VALUE * self._width(last.value):
                return nodes[1:], False
            if not spec.signed and infected < _EXTINCT * most:
                path.ends.append(last)
                return nodes[1:], False
            if last.balance.size(last.point.x) > _UNBOUNDED * (size + last.balance.population):
                return nodes[1:], False
            node = self._ahead(last, length)
            if node is not None and not spec.signed and self._leaves_the_face(last, node):
                if length < _AT_A_FACE:
                    path.ends.append(last)
                    return nodes[1:], False
                node = None
            if node is None:
                length /= _SHORTER
                continue
            nodes.append(node)
            scales = self._scales(first.balance, first.z)
            is_beside = np.linalg.norm((node.z - first.z) / scales) < _BESIDE * length
            if len(nodes) > _LEAST_LOOP and is_beside and (node.tangent / scales) @ (first.tangent / scales) > 0:
                return [*nodes[1:], first], True
            length = min(_LONGER * length, _LONGEST)
        path.stalled_at.append(nodes[-1].value)
        return nodes[1:], False

    def _leaves_the_face(self, last: Node, node: Node) -> bool:
        """Whether something has died out. At an end of the range a rate may be zero, and empty a compartment."""
        before, after = (one.balance.totals(one.point.x) for one in (last, node))
        if np.any(after < -_NEGATIVE * node.balance.scales(node.point.x)):
            return True
        is_held = before > _ROUNDING * last.balance.scales(last.point.x)
        return self.low < node.value < self.high and bool(np.any(is_held & (after < _EMPTIED * before)))

    def through(self, value: float, state: Found) -> Path:
        """The whole branch through one equilibrium."""
        balance = self._balance(value)
        path = Path()
        z = np.concatenate([state.x[0, balance.rows], [state.growth] * balance.system.structure.scale_free, [value]])
        first = self._corrected(z, np.eye(len(z))[-1], self._scales(balance, z))
        if first is not None:
            onward, is_closed = self._follow(first, path)
            back = [] if is_closed else self._follow(first.reversed(), path)[0]
            path.nodes = [*(node.reversed() for node in back[::-1]), first, *onward]
        return path

    def middle(self, before: Node, after: Node) -> Node | None:
        scales = self._scales(before.balance, before.z)
        return self._corrected((before.z + after.z) / 2, (after.z - before.z) / scales, scales)

    def between(self, before: Node, after: Node, is_past: Callable[[Node], bool]) -> Node:
        """The place between two neighbours at which `is_past` turns true."""
        scales = self._scales(before.balance, before.z)
        normal = (after.z - before.z) / scales
        for _ in range(_BISECTIONS):
            middle = self._corrected((before.z + after.z) / 2, normal, scales)
            if middle is None:
                break
            before, after = (before, middle) if is_past(middle) else (middle, after)
        return after

    def _is_at(self, node: Node, value: float) -> bool:
        return abs(node.value - value) <= _SAME_VALUE * self._width(value)

    def _inside(self, before: Node, after: Node, value: float) -> list[Node]:
        """The equilibrium at a value between two neighbours' own, if it lies between them."""
        if (
            (before.value - value) * (after.value - value) >= 0
            or self._is_at(before, value)
            or self._is_at(after, value)
        ):
            return []
        side = np.sign(after.value - value)
        guess = before.z + (after.z - before.z) * (value - before.value) / (after.value - before.value)
        node = self._corrected(guess, side * np.eye(len(guess))[-1], self._scales(before.balance, before.z))
        # Beside a fold, the plane of a fixed value is nearly tangent to the branch.
        return [node or self.between(before, after, lambda node: side * (node.value - value) > 0)]

    def at(self, nodes: list[Node], value: float) -> list[Node]:
        """The equilibria on the branch at one value of the parameter."""
        inside = [node for pair in zip(nodes, nodes[1:]) for node in self._inside(*pair, value)]
        return [node for node in nodes if self._is_at(node, value)] + inside

    def with_values(self, nodes: list[Node], values: np.ndarray) -> list[Node]:
        """The nodes, with those at the rising `values` in their places."""
        found = nodes[:1]
        for before, after in zip(nodes, nodes[1:]):
            passed = values[(before.value - values) * (after.value - values) < 0].tolist()
            in_order = passed if after.value > before.value else passed[::-1]
            found += [*(node for value in in_order for node in self._inside(before, after, value)), after]
        return found

    def is_among(self, node: Node, others: list[Node]) -> bool:
        """Whether one of the others, which may be on other faces, is at the same place."""
        near = _SAME_VALUE_OF_POINTS * self._width(node.value)
        return any(abs(other.value - node.value) <= near and is_at(node, other.state) for other in others)
