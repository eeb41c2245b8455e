"""Finding states, stable or not, by holding one quantity at each size in turn and seeing where it would stay by itself.

The quantity is the force of infection, or the amount of something that was absent. Where the surplus of what the state
would have over what is held changes its sign, there is an equilibrium.
"""

from collections.abc import Iterator

import numpy as np

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.steady.absence import absence, invaders
from hivjax.dynamics.steady.balance import Balance, Point, Terms
from hivjax.dynamics.steady.endemic import seeded
from hivjax.dynamics.steady.faces import Face
from hivjax.dynamics.steady.relaxation import Status, evolve, relax
from hivjax.numerics.arrays import Array

_LEAST_FORCE = 1e-9  # as a share of the population. Its reciprocal ends the scan of one that grows with the force
_RARE = 1e-4  # from this share to its reciprocal the scan takes strides of a factor of 2, and elsewhere of 10
_MOST_FORCE = 10  # times the population
_MOST_FORCES = 90
_MOST_FAILURES = 3  # sizes in a row at which no state is found, after which the scan ends
_ROUGHLY_SETTLED = 1e-5  # the last relative change; Newton's method leaves about its square
_NEIGHBOUR_STEPS = 50  # from the state at the last size. If they are not enough, there is seldom any state
_REAL_TURN = 1e-9  # a smaller turn in the surplus is rounding
_REAL_CROSSING = 1e-10  # and so is a smaller change in it across zero
_LOG_TOLERANCE = 1e-7  # of a crossing: enough for Newton's method to start from
# In units of the amount that has a large effect on the others. The strides are short where that effect sets in.
_AMOUNTS = np.concatenate([[1e-8, 1e-6, 1e-4, 1e-3], 2.0 ** np.arange(-8, 8), [1e3, 1e4, 1e5, 1e6, 1e7]])
_RENEWAL = 4  # times the fastest rate, so that an amount stays near the one that is held


class Scan:
    """The surplus by the logarithm of what is held."""

    def __init__(self, balance: Balance, first: Point) -> None:
        self.balance = balance
        self.first = first
        self.points = dict[float, Point]()
        self.has_gaps = False  # whether the population settled in no state at some size

    def sizes(self) -> Iterator[float]:
        raise NotImplementedError

    def settled(self, start: Point, size: float) -> tuple[Point, Array]:
        most = _NEIGHBOUR_STEPS if self.points else None
        return relax(self.balance, start, size, most=most, tolerance=_ROUGHLY_SETTLED)

    def surplus(self, log_size: float) -> float:
        size = np.exp(log_size)
        nearest = min(self.points, key=lambda known: abs(known - log_size), default=None)
        point, status = self.settled(self.first if nearest is None else self.points[nearest], size)
        if status != Status.SETTLED:
            self.has_gaps = True
            return np.nan
        self.points[log_size] = point
        return float(self.balance.number_infected(point.x) / size - 1)

    def _samples(self) -> list[tuple[float, float]]:
        samples = []
        failures = 0
        for size in self.sizes():
            surplus = self.surplus(np.log(size))
            samples.append((np.log(size), surplus))
            failures = failures + 1 if np.isnan(surplus) else 0
            if failures == _MOST_FAILURES:
                break
        return samples

    def crossings(self) -> list[Point]:
        from scipy.optimize import brentq, minimize_scalar

        samples = self._samples()
        # Two states near a fold may lie between two samples, where the surplus turns just short of zero.
        for (low, before), (_, surplus), (high, after) in list(zip(samples, samples[1:], samples[2:])):
            side = np.sign(surplus)
            rise = side * (np.array([before, after]) - surplus)
            if rise.min() > _REAL_TURN and abs(surplus) < rise.max():
                turn = minimize_scalar(lambda f, s=side: s * self.surplus(f), bounds=(low, high), method="bounded")
                samples.append((turn.x, side * turn.fun))
        samples.sort()
        found = []
        for (low, before), (high, after) in zip(samples, samples[1:]):
            if before * after <= 0 and abs(before - after) > _REAL_CROSSING:
                try:
                    found.append(self.points[brentq(self.surplus, low, high, xtol=_LOG_TOLERANCE)])
                except ValueError:  # no state was found at some size between them
                    found.append(self.points[low])
        return found


class ForceScan(Scan):
    """From almost no force of infection to more than the whole population could exert."""

    def __init__(self, balance: Balance) -> None:
        super().__init__(balance, seeded(balance))

    def sizes(self) -> Iterator[float]:
        at_start = float(self.balance.population)
        usual = np.inf  # the population under the least force
        force = _LEAST_FORCE * at_start
        for _ in range(_MOST_FORCES):
            yield force
            if (point := self.points.get(np.log(force))) is not None:
                people = max(at_start, float(self.balance.size(point.x)))
                usual = people if np.isinf(usual) else usual
                if force > min(_MOST_FORCE * people, usual / _LEAST_FORCE):
                    return
            force *= 2 if _RARE * at_start <= force <= usual / _RARE else 10


class _Renewed(Balance):
    """The rows `cycle` also die and are born at one fast rate. Those births then stand where new infections do.

    A fixed force is thus a fixed amount in those rows, whatever their own flows are. `infected` here means held.
    """

    def __init__(self, system: Collocation, start: Array, face: Face, cycle: Face, rate: float) -> None:
        super().__init__(system, start, face)
        self.infected = cycle[face]
        self.has_infected = False  # what is held cannot vanish, however small its unit
        self._births = _RENEWAL * rate * self.mass * np.tile(self.infected, system.nodes)

    def terms(self, point: Point) -> Terms:
        true = super().terms(point)
        births = self._births * point.x.ravel()
        return true._replace(
            new=births,
            rest=true.new + true.rest - births,
            new_slopes=np.diag(self._births),
            rest_slopes=true.new_slopes + true.rest_slopes - np.diag(self._births),
            by_growth=(np.zeros(()), true.by_growth[0] + true.by_growth[1]),
        )


class AmountScan(Scan):
    """From a `point` of a face that lacks the rows `cycle`, through ever more of them."""

    def __init__(self, on_face: Balance, point: Point, cycle: Face, influential: float) -> None:
        rate = float(on_face.own_terms(point).rate)
        balance = _Renewed(on_face.system, on_face.whole(on_face.start.x)[0], on_face.free, cycle, rate)
        entries = balance.infected & on_face.system.reduced.entry[balance.rows]
        self.amounts = influential * _AMOUNTS
        super().__init__(balance, Point(point.x + entries * self.amounts[0] / entries.sum(), point.growth))

    def sizes(self) -> Iterator[float]:
        return iter(self.amounts)


class ScanWithInvaders(AmountScan):
    """The same, with whatever else can invade let in on the way. Two pathogens may last only together."""

    def settled(self, start: Point, size: float) -> tuple[Point, Array]:
        point, status = super().settled(start, size)
        if status == Status.SETTLED:
            found = absence(self.balance, point)
            if (seeds := invaders(self.balance, found)).any():
                return evolve(self.balance, Point(found.point.x + seeds, point.growth), size)
        return point, status
