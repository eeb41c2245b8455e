"""All the branches over a range of one parameter.

States are sought at a few values and followed from there. Where a branch ends on a face, or another crosses it, they
are sought again on both sides, which switches to that other branch.
"""

import numpy as np

from hivjax.dynamics.branches import points
from hivjax.dynamics.branches.continuation import Continuation, Node, is_at, width
from hivjax.dynamics.branches.disease_free import DiseaseFreeBranch
from hivjax.dynamics.branches.points import BRANCH_POINT, Branch, Crossing
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.named import USUAL
from hivjax.dynamics.outcomes import Outcome, report
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.steady import faces, search, steady_states, validity
from hivjax.dynamics.steady.relaxation import Found
from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec

SEARCHES = 9  # values at which states are sought afresh, for branches that are not yet known
_LEVEL = 3  # of the ages and kernels, along a branch
_BESIDE = 1e-3  # of the parameter's scale: how far from a branch point the other branch is sought
_SAME_PLACE = 1e-6  # of that scale
_AT_AN_END = 1e-4  # of that scale: how near to a face a branch is followed
_WIDE = 30  # the ratio of a range's ends from which it is searched by decades
_MOST_BRANCH_POINTS = 200  # places beside which states are sought


def _spread_over(values: np.ndarray) -> list[float]:
    """The ends and some of the rising `values` or, if those are few, of the values between them."""
    if len(values) < SEARCHES:
        spacing = np.geomspace if values[-1] > _WIDE * values[0] > 0 else np.linspace
        values = spacing(values[0], values[-1], SEARCHES)
    return np.unique(values[np.linspace(0, len(values) - 1, SEARCHES).round().astype(int)]).tolist()


class Diagram:
    """`batch` has a member for each of the rising `values`."""

    def __init__(self, spec: Spec, batch: Batch, name: str, values: np.ndarray) -> None:
        self.spec = spec
        self.batch = batch
        self.problem = Discretised.of(spec, batch)
        self.name = name
        self.values = values
        self.low = float(values[0])
        self.high = float(values[-1])
        for value in (self.low, self.high):
            system = self.system(value)
            if spec.delays and not system.is_first_order:
                self._refuse(value, Outcome.FRACTIONAL_DELAYS)
            self._refuse(value, validity.first_failure(validity.growth_checks(system)))
        usual = self.low + USUAL * (self.high - self.low)
        self._usual = self.system(usual)
        self.disease_free = DiseaseFreeBranch(self.system, usual) if self._usual.structure.infections else None
        self.branches: list[Branch] = []
        self.disease_free_points: list[tuple[Crossing, float]] = []
        self._searched: dict[float, list[Found]] = {}
        for value in _spread_over(values):
            self._search(value)
        self._switch_branches()
        for value in (value for branch in self.branches for value in branch.path.stalled_at):
            warn(f"A branch could not be followed beyond {name} = {value:.6g}, so states may be missing there.")

    def system(self, value: float) -> Collocation:
        """At one value of the parameter, or of its entry. Unlike with `resolve`, it may be just outside its range."""
        values = dict(self.batch.take(0).values)
        for whole in self.batch.varying:
            column = np.asarray(self.batch.values[whole])
            values[whole] = np.where(column[0] != column[-1], value, column[0])
        return self.problem.system(values, _LEVEL)

    def _refuse(self, value: float, code: Outcome) -> None:
        """Raise, unless `code` is FOUND."""
        report(f"the branches at {self.name} = {value:.6g}", self.spec, self.batch.take(0), np.array([code]))

    def _scale(self, value: float) -> float:
        return width(self.low, self.high, value)

    def _search(self, value: float) -> None:
        """Follow each state at this value that is on no known branch."""
        system = self.system(value)
        found = search.Search(system)
        self._searched[value] = found.endemic
        for code in found.refused:
            self._refuse(value, code)
        self._require_lengths(system, value)
        if self.high == self.low:
            return
        for state in self._searched[value]:
            if not self._is_among(system, state, self._on_branches(value)):
                face = faces.closure(self._usual, steady_states.face_of(system, state))
                along = Continuation(self.system, self.low, self.high, face)
                if (path := along.through(value, state)).nodes:
                    for node in path.nodes:
                        self._require_lengths(node.balance.system, node.value, node.state)
                    self.branches.append(points.examined(along, path, self.values))

    def _require_lengths(self, system: Collocation, value: float, state: Found | None = None) -> None:
        holds = (
            system.lengths_of_time_hold() if state is None or not self.spec.varying else system.lengths_hold(state.x)
        )
        if not holds:
            self._refuse(value, Outcome.DELAY_OUT_OF_RANGE)

    def _beside(self, value: float, distance: float) -> list[float]:
        return [side for side in (value - distance, value + distance) if self.low < side < self.high]

    def _update_disease_free_points(self, ends: list[float]) -> None:
        """A branch that ends there shows a threshold, even between two values that are on one side of it."""
        if self.disease_free is not None:
            beside_ends = [side for end in ends for side in self._beside(end, _BESIDE * self._scale(end))]
            self.disease_free_points = self.disease_free.special(sorted({*self.values.tolist(), *beside_ends}))

    def _switch_branches(self) -> None:
        searched: list[float] = []
        while len(searched) < _MOST_BRANCH_POINTS:
            ends = [node.value for branch in self.branches for node in branch.path.ends]
            self._update_disease_free_points(ends)
            branch_points = [node.value for crossing, node in self.special() if crossing.kind == BRANCH_POINT]
            branch_points += [value for _, value in self.disease_free_points]
            # Where one known branch ends on another, there is none to switch to.
            unmatched = [value for value in branch_points if not self._is_near(value, ends, _AT_AN_END)]
            unmatched += [end for end in ends if not self._is_near(end, branch_points, _AT_AN_END)]
            waiting = [value for value in unmatched if not self._is_near(value, searched, _SAME_PLACE)]
            if not waiting:
                return
            for value in waiting:
                gaps = np.abs(np.array(branch_points) - value) / self._scale(value)
                half_way_to_next = gaps[gaps > _SAME_PLACE].min(initial=np.inf) / 2
                for side in self._beside(value, self._scale(value) * min(half_way_to_next, _BESIDE)):
                    self._search(side)
            searched += waiting
        warn(f"There are more than {_MOST_BRANCH_POINTS} branch points, so branches may be missing.")

    def _is_near(self, value: float, others: list[float], share: float) -> bool:
        return any(abs(value - other) <= share * self._scale(value) for other in others)

    def _on_branches(self, value: float) -> list[Found]:
        return [node.state for branch in self.branches for node in branch.along.at(branch.nodes, value)]

    def _is_among(self, system: Collocation, state: Found, others: list[Found]) -> bool:
        balance = steady_states.endemic_balance(system)
        return any(search.is_same(balance, state, other) for other in others)

    def endemic(self, value: float) -> list[Found]:
        system = self.system(value)
        states: list[Found] = []
        for state in (*self._searched.get(value, ()), *self._on_branches(value)):
            if not self._is_among(system, state, states):
                states.append(state)
        meeting = [node for crossing, node in self.special() if crossing.kind == BRANCH_POINT]
        for node in (node for node in meeting if self._is_near(value, [node.value], _SAME_PLACE)):
            states = [node.state, *(state for state in states if not is_at(node, state))]  # two branches, one state
        return states

    def special(self) -> list[tuple[Crossing, Node]]:
        """The points on the endemic branches. One that two branches share is listed once, from the smaller face."""
        found: list[tuple[Crossing, Node]] = []
        for branch in sorted(self.branches, key=lambda branch: branch.along.face.sum()):
            for crossing, node in branch.special:
                alike = [other for known, other in found if known.kind == crossing.kind]
                if not branch.along.is_among(node, alike):
                    found.append((crossing, node))
        return found
