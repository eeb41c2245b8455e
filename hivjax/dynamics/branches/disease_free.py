"""The disease-free branch: where it is stable, and the points at which that changes or a strain's branch leaves it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.branches import points
from hivjax.dynamics.branches.points import BRANCH_POINT, Crossing
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.stability import strains
from hivjax.dynamics.stability.invasion import Invasion, threshold_for_prevalence
from hivjax.dynamics.stability.spectra import Spectrum, spectrum
from hivjax.dynamics.stability.strains import Strain

_ROOT_TOLERANCE = 1e-13  # of the distance between two values
_BISECTIONS = 40
_LARGE = 1e9  # stands for an infinite threshold
_SAME_THRESHOLD = 1e-9  # a strain whose threshold is this near the whole model's is the one that sets it


class Examined(NamedTuple):
    invasion: Invasion
    thresholds: dict[Strain | None, float]  # what is 1 where each strain can invade, and under None where any can
    roots: Spectrum | None  # for changes among the uninfected, if there are any

    @property
    def exists(self) -> bool:
        return bool(self.invasion.base_outcome() == Outcome.FOUND)

    @property
    def stable(self) -> bool:
        return bool(self.thresholds[None] < 1) and (self.roots is None or self.roots.stable is not False)


class DiseaseFreeBranch:
    def __init__(self, system_at: Callable[[float], Collocation], usual: float) -> None:
        self.system_at = system_at
        self.strains = strains.of(system_at(usual))
        self._known: dict[float, Examined] = {}

    def _threshold(self, invasion: Invasion, strain: Strain | None) -> float:
        own = invasion if strain is None else strains.at_disease_free(invasion.system, strain.cycle)
        number, code = threshold_for_prevalence(own)
        return min(float(number), _LARGE) if code == Outcome.FOUND else np.nan

    def _roots(self, value: float) -> Spectrum | None:
        system = self.system_at(value)
        invasion = system.remembered(Invasion)
        uninfected = system.counted & ~system.infected
        can_tell = uninfected.any() and invasion.base_outcome() == Outcome.FOUND
        return spectrum(system, invasion.base, face=uninfected) if can_tell else None

    def at(self, value: float) -> Examined:
        if value not in self._known:
            invasion = self.system_at(value).remembered(Invasion)
            thresholds = {strain: self._threshold(invasion, strain) for strain in (None, *self.strains)}
            self._known[value] = Examined(invasion, thresholds, self._roots(value))
        return self._known[value]

    def _where_one(self, strain: Strain | None, values: list[float]) -> list[float]:
        from scipy.optimize import brentq

        def excess_at(value: float) -> float:
            return self._threshold(self.system_at(value).remembered(Invasion), strain) - 1

        excess = np.array([self.at(value).thresholds[strain] for value in values]) - 1
        found = [value for value, own in zip(values, excess) if own == 0]
        for index in np.flatnonzero(excess[:-1] * excess[1:] < 0):
            low, high = values[index : index + 2]
            found.append(brentq(excess_at, low, high, xtol=_ROOT_TOLERANCE * (high - low)))
        return found

    def _among_the_uninfected(self, low: float, high: float) -> list[tuple[Crossing, float]]:
        first, last = (self.at(value).roots for value in (low, high))
        if first is None or last is None or first.stable == last.stable:
            return []
        count = points.unstable_count(first, last)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (roots := self._roots(middle)) is None:
                return []
            low, high = (middle, high) if (count(roots) > 0) == (count(first) > 0) else (low, middle)
            last = roots
        return [(points.crossing(last), high)]

    def special(self, values: list[float]) -> list[tuple[Crossing, float]]:
        """The points between these rising values."""
        found = [(Crossing(points.direction(self.system_at(v)), np.nan), v) for v in self._where_one(None, values)]
        for strain in self.strains:
            later = [v for v in self._where_one(strain, values) if self.at(v).thresholds[None] > 1 + _SAME_THRESHOLD]
            found += [(Crossing(BRANCH_POINT, np.nan), value) for value in later]
        return found + [point for pair in zip(values, values[1:]) for point in self._among_the_uninfected(*pair)]
