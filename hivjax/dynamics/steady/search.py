"""Every equilibrium that can be found for one set of parameters, face by face, and the one that the start leads to.

The force of infection is scanned on the face of each strain, and on that of all together. From each state found,
whatever it lacks is then let in, in ever larger amounts, whether it can invade or not. That finds the states in which
they live together, and the saddles between those that exclude each other.
"""

from itertools import combinations

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.stability.spectra import Spectrum, spectrum
from hivjax.dynamics.steady import course, faces, steady_states, validity
from hivjax.dynamics.steady.absence import Absence, absence, invaders
from hivjax.dynamics.steady.balance import Balance, Point
from hivjax.dynamics.steady.endemic import has_forced_states, may_be_invaded, search_endemic, seeded
from hivjax.dynamics.steady.faces import Face
from hivjax.dynamics.steady.relaxation import Found, Status, evolve, relax
from hivjax.dynamics.steady.scans import AmountScan, ForceScan, ScanWithInvaders
from hivjax.numerics.arrays import Array

MOST_INVADERS = 12  # more are unconnected groups rather than strains, and their combinations too many to list
MOST_SCANS = 400  # from states to larger faces: enough for every combination of six
_MOST_RESPONSES = 6  # that are scanned, and faces on which they are
_SAME = 1e-5  # states that differ by less than this, relatively, are one
_RANDOM_STARTS = 8
_START_DECADES = (-2, 0.5)  # the range of a random start's compartments, in powers of ten times the population
_NEWTON_STEPS = 40
_MOST_PAIRS = 28  # those of eight states
_MIXTURES = (0.5, 0.1, 0.9)
_SETTLING = 3  # a run that chooses between stable states lasts this many times what its slowest mode needs


def _random_starts(balance: Balance) -> list[Point]:
    random = np.random.default_rng(0)
    shape = balance.start.x.shape
    size = balance.size(relax(balance, balance.start, most=_NEWTON_STEPS)[0].x)
    sizes = [balance.population, size if 0 < size < np.inf else balance.population]
    starts = [sizes[i % 2] * 10 ** random.uniform(*_START_DECADES, shape) for i in range(_RANDOM_STARTS)]
    if balance.system.spec.signed:
        starts += [x * random.choice([-1, 1], shape) for x in starts] + [-x for x in starts] + [np.zeros(shape)]
    return [Point(x, np.zeros(())) for x in starts]


def _newton(balance: Balance, start: Point) -> tuple[Point, Array]:
    """The state nearest to `start`, stable or not."""
    return relax(balance, start, follows=False, most=_NEWTON_STEPS)


def state_near(system: Collocation, x: np.ndarray) -> Found | None:
    """The equilibrium to which Newton's method leads from the rows `x`, if any."""
    whole = steady_states.endemic_balance(system)
    x = x[None, whole.rows]
    if system.structure.scale_free:
        x = x * whole.size_at_start / x.sum()
    point, status = _newton(whole, Point(x, np.zeros(())))
    found = absence(whole, point)
    is_found = status == Status.SETTLED and not found.is_negative
    return Found(whole.whole(found.point.x), point.growth, status) if is_found else None


def is_same(balance: Balance, one: Found, other: Found) -> bool:
    return bool(balance.relative(one.x[:, balance.rows], (one.x - other.x)[:, balance.rows]) < _SAME)


class Search:
    """`endemic` has the states with infection. The first is the one that the model's start led to, if any."""

    def __init__(self, system: Collocation) -> None:
        self.system = system
        self.whole = steady_states.endemic_balance(system)
        self.endemic: list[Found] = []
        self.without_infection: list[Found] = []  # the disease-free state is first
        self.is_partial = False  # whether there were too many faces to search
        self.refused: list[Outcome] = []  # why endemic states that solve the equations are not listed
        self._waiting: list[tuple[Found, Absence]] = []
        self._scans = 0
        if system.structure.linear:
            return
        self._add(self.whole, *search_endemic(self.whole))
        self._cycles: list[Face] = []  # of rows that can be absent
        if may_be_invaded(system):
            self._face_by_face()
        else:
            self._scan_force(self.whole)
        self._scan_responses()

    def _add(self, balance: Balance, point: Point, status: Array) -> None:
        if status != Status.SETTLED:
            return
        whole = self.whole
        found = absence(whole, Point(balance.whole(point.x)[:, whole.rows], point.growth))
        if found.is_negative:
            return
        state = Found(whole.whole(found.point.x), point.growth, np.asarray(status))
        is_endemic = steady_states.is_endemic(self.system, state)
        if is_endemic and (code := validity.first_failure(validity.endemic_checks(self.system, state))):
            self.refused += [code] * (code not in self.refused)
            return
        known = self.endemic if is_endemic else self.without_infection
        if not any(is_same(whole, state, other) and self._has_face_of(state, other) for other in known):
            known.append(state)
            self._waiting.append((state, found))

    def _has_face_of(self, state: Found, other: Found) -> bool:
        return np.array_equal(steady_states.face_of(self.system, state), steady_states.face_of(self.system, other))

    def _scan_force(self, balance: Balance) -> None:
        scan = ForceScan(balance)
        starts = scan.crossings() if has_forced_states(self.system) else []
        if (scan.has_gaps or not scan.points) and not self.system.spec.ages:
            starts += _random_starts(balance)
            self._add(balance, *evolve(balance, seeded(balance)))
        for start in starts:
            self._add(balance, *_newton(balance, start))

    def _face_by_face(self) -> None:
        system = self.system
        least_face = faces.least_face(system)
        cycles = faces.possible_invaders(system, least_face)
        self.is_partial = len(cycles) > MOST_INVADERS
        self._cycles = cycles = [] if self.is_partial else cycles
        self._add_states_without_infection(least_face)
        for face in self._first_faces(least_face, cycles):
            balance = steady_states.on_face(system, face)
            if not face[system.counted].all():
                self._add(balance, *search_endemic(balance))
            self._scan_force(balance)
        self._let_in()
        # A state that no scan leads to may still lie between two others.
        for one, other in list(combinations(self.endemic, 2))[:_MOST_PAIRS]:
            face = faces.closure(system, steady_states.face_of(system, one) | steady_states.face_of(system, other))
            balance = steady_states.on_face(system, face)
            for share in _MIXTURES:
                mixture = share * one.x + (1 - share) * other.x
                self._add(balance, *_newton(balance, Point(mixture[:, face], one.growth)))
        self._let_in()

    def _add_states_without_infection(self, least_face: Face) -> None:
        """The disease-free state and, if it has more than `least_face`, the state without that."""
        system = self.system
        if not system.spec.infected or (least_face & system.infected).any():
            return
        state = system.remembered(steady_states.disease_free)
        self._add(self.whole, Point(state.x[:, self.whole.rows], state.growth), state.status)
        if self.without_infection and least_face.any() and (self._face_without_infection() & ~least_face).any():
            balance = steady_states.on_face(system, least_face)
            self._add(balance, *relax(balance, balance.start))

    def _face_without_infection(self) -> Face:
        states = self.without_infection
        return steady_states.face_of(self.system, states[0]) if states else ~self.system.infected

    def _first_faces(self, least_face: Face, cycles: list[Face]) -> list[Face]:
        """Those of each strain and of all strains, with and without what only the disease-free state has."""
        system = self.system
        if not system.spec.infected:
            return _distinct([faces.closure(system, least_face | rows) for rows in (*cycles, system.counted)])
        hosts = [least_face | self._face_without_infection(), least_face]
        strains = [system.infected, *(cycle for cycle in cycles if (cycle & system.infected).any())]
        return _distinct([faces.closure(system, host | strain) for host in hosts for strain in strains])

    def _scan_responses(self) -> None:
        """Each response through all its levels, from the first endemic state on each face that has it."""
        system = self.system
        responses = faces.responses(system)
        if not responses:
            return
        whole = self.whole
        self._add(whole, *evolve(whole, seeded(whole)))
        by_face = {steady_states.face_of(system, state).tobytes(): state for state in self.endemic[::-1]}
        for state in list(by_face.values())[:_MOST_RESPONSES]:
            face = steady_states.face_of(system, state)
            found = absence(whole, Point(state.x[:, whole.rows], state.growth))
            for row in [row for row in responses if (row & face).any()][:_MOST_RESPONSES]:
                emptied = state._replace(x=np.where(row, 0, state.x))
                self._scan_amount(AmountScan, emptied, found, row, faces.closure(system, face))
        self._let_in()

    def _let_in(self) -> None:
        """Each cycle at each state that lacks it, and at the states that this finds."""
        system = self.system
        while self._waiting and self._scans < MOST_SCANS:
            state, found = self._waiting.pop(0)
            present = steady_states.face_of(system, state)
            absent = [cycle for cycle in self._cycles if not (cycle & present).any()]
            is_disease_free = bool(self.without_infection) and state is self.without_infection[0]
            for cycle in absent:
                if not is_disease_free or not (cycle & system.infected).any():  # else the force has been scanned
                    self._scan_amount(AmountScan, state, found, cycle, faces.closure(system, present | cycle))
                elif sum((other & system.infected).any() for other in absent) > 1:
                    self._scan_amount(ScanWithInvaders, state, found, cycle, system.counted)
        self.is_partial |= bool(self._waiting)
        self._waiting.clear()

    def _scan_amount(self, kind: type[AmountScan], state: Found, found: Absence, cycle: Face, face: Face) -> None:
        self._scans += 1
        balance = steady_states.on_face(self.system, face)
        influential = float(found.influential[cycle[self.whole.rows]].min())
        for start in kind(balance, Point(state.x[:, balance.rows], state.growth), cycle, influential).crossings():
            self._add(balance, *_newton(balance, start))

    def lacks_a_saddle(self, states: list[Found], spectra: list[Spectrum]) -> bool:
        """Whether the stable states are too many for the unstable ones that could lie between their basins."""
        stable = sum(found.stable is True for found in spectra)
        if stable < 2:
            return False
        whole = self.whole
        unstable = [state for state, found in zip(states, spectra) if found.stable is not True]
        points = [Point(state.x[:, whole.rows], state.growth) for state in unstable]
        return sum(not invaders(whole, absence(whole, point)).any() for point in points) < stable - 1


def _distinct(masks: list[Face]) -> list[Face]:
    return list({mask.tobytes(): mask for mask in masks}.values())


def preferred(system: Collocation) -> Found:
    """The stable endemic state that the start leads to; failing that a stable one; failing that any."""
    states = system.remembered(Search).endemic
    if not states:
        return Found(np.zeros((1, system.reduced.rows.size)), np.zeros(()), np.asarray(Status.VANISHED))
    if len(states) == 1:
        return states[0]
    spectra = [spectrum(system, state) for state in states]
    stable = [state for state, found in zip(states, spectra) if found.stable]
    if len(stable) < 2:
        return (stable or states)[0]
    slowest = min(found.slowest_rate for found in spectra)
    duration = max(_SETTLING * course.E_FOLDS / slowest, system.spec.horizon)
    run = course.follow(system, course.affordable(system, course.at_its_order(system, duration)))
    return min(stable, key=lambda state: course.distance(system, run, state))
