"""Running a calculation for a batch, at a resolution that is fine enough."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics.discretise import maps
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.dynamics.discretise.periods import periodic_resolution
from hivjax.dynamics.outcomes import Outcome, has_value
from hivjax.errors import InputError, NoThresholdError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.facts import structure_of
from hivjax.numerics.arrays import Array, Values, as_numbers, concrete, is_traced, namespace
from hivjax.numerics.compiling.devices import accelerator
from hivjax.numerics.linear import constant
from hivjax.runtime.memory import has_room_for
from hivjax.runtime.tiles import map_members
from hivjax.runtime.tiling import FEW_MEMBERS
from hivjax.solve.memory import extents

Calculation = Callable[[Resolution, Values, Array], tuple[Array, Array]]  # one member's result and its Outcome


@runtime_checkable
class MayBeAmbiguous(Protocol):
    """A calculation at a stable state, of which a batched search may find another than a single run does."""

    def is_ambiguous(self, system: Collocation) -> bool: ...


_AGREEMENT = 1e-5  # between two levels; the finer one, which is returned, is much closer than this
_NEAR_ZERO = 1e-3  # results below this, such as growth rates at the threshold, need only agree as well as it does
_CACHE_NUMBERS = 2**15  # the matrices of this many numbers fit a core's cache
_MOST_UNKNOWNS = 12_000  # each of the many dense solves then takes some tens of seconds
_MATRICES_HELD = 12  # at once
_BRIEF_SEARCH = 48  # iterations, within which most members' searches end
_MOST_IN_VAIN = 64  # members that are searched again, one by one, with no better result
_MEMBERS_TRIED = 4  # for several stable states
_MOST_SINGLY = 256  # members of such a model that each get a search and a simulation, of about 0.2 s
_GAVE_UP = (Outcome.SEARCH_FAILED, Outcome.NO_DISEASE_FREE_STATE, Outcome.UNRESOLVED)


@dataclass(frozen=True)
class Discretised:
    """A model on a grid, with its coefficients frozen at a time unless it is periodic."""

    resolution: Resolution
    frozen_at: Array

    def __post_init__(self) -> None:
        finest = self.resolution if self.resolution.is_exact else self.resolution.finer()
        unknowns = finest.unknowns
        size = _MATRICES_HELD * 8 * unknowns**2
        if unknowns > _MOST_UNKNOWNS or not has_room_for(size):
            raise InputError(
                f"The analysis of {finest.spec.name!r} needs dense matrices of {unknowns:,} unknowns (its states, at "
                f"each of the times in a period), or about {size / 1e9:.3g} GB. The limit is {_MOST_UNKNOWNS:,}, or "
                "the machine's memory. Use fewer states, or freeze a periodic model with at=TIME."
            )

    @classmethod
    def of(cls, spec: Spec, batch: Batch, at: ArrayLike | None = None) -> "Discretised":
        if at is not None:
            return cls.frozen(spec, batch, freezing_time(spec, at))
        periodicity.require_steady_or_periodic(spec)
        if periodicity.is_steady(spec):
            return cls.frozen(spec, batch, np.asarray(spec.start))
        resolution, periods = periodic_resolution(spec, batch)
        return cls(_with_steps(resolution, periods), np.asarray(spec.start))

    @classmethod
    def frozen(cls, spec: Spec, batch: Batch, at: Array) -> "Discretised":
        return cls(_with_steps(Resolution(spec, structure_of(spec, batch)), None), at)

    @property
    def fits_cache(self) -> int:
        """How many members' matrices fit a core's cache."""
        members = _CACHE_NUMBERS / self.resolution.unknowns**2 + 1
        return min(2 ** int(math.log2(members)), 512)

    def finer(self) -> "Discretised":
        return replace(self, resolution=self.resolution.finer())

    @property
    def can_refine(self) -> bool:
        return not self.resolution.is_exact and self.resolution.finer().finer().is_affordable

    def untraced(self) -> "Discretised":
        """With a known time in place of one that is being traced."""
        time = concrete(self.frozen_at)
        return replace(self, frozen_at=np.asarray(self.resolution.spec.start) if time is None else time)

    def system(self, values: Values, level: int | None = None) -> Collocation:
        """One member's equations, in NumPy."""
        level = self.resolution.level if level is None else level
        return Collocation.of(replace(self.resolution, eager=True, level=level), values, self.frozen_at)

    def _run(self, calculation: Calculation, batch: Batch) -> tuple[Array, Array]:
        if batch.varying or batch.traced or is_traced(self.frozen_at):
            static = (calculation, self.resolution)
            return map_members(checked, static, batch, self.frozen_at, fits_cache=self.fits_cache)
        with np.errstate(all="ignore"):
            value, code = checked((calculation, replace(self.resolution, eager=True)), batch.values, self.frozen_at)
        return np.array(value)[None], np.array(code)[None]

    def _slowest_apart(self, calculation: Calculation, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """An accelerator's wide tile gives up early on its longest searches, which then run in a narrow one."""
        is_wide = batch.size > FEW_MEMBERS and accelerator() is not None
        first = replace(self, resolution=replace(self.resolution, most_iterations=_BRIEF_SEARCH)) if is_wide else self
        values, outcomes = map(np.array, first._run(calculation, batch))
        slow = np.flatnonzero(np.isin(outcomes, _GAVE_UP))
        if is_wide and slow.size:
            values[slow], outcomes[slow] = self._run(calculation, batch.take(slow))
        return values, outcomes

    def settled(self, calculation: Calculation, batch: Batch) -> "Discretised":
        """The level that suits the nominal values, for a run that cannot adapt."""
        spec = self.resolution.spec
        if not self.can_refine or spec.holds_tracers:
            return self
        nominal = extents.nominal(spec, batch)
        trial = self.untraced()
        for member in nominal.sample(8).tolist():
            while trial.can_refine and trial._run(calculation, nominal.take(member))[1][0] == Outcome.UNRESOLVED:
                trial = trial.finer()
        return replace(trial, frozen_at=self.frozen_at)

    def calculate(self, calculation: Calculation, batch: Batch) -> tuple[Array, Array]:
        """Each member's result (NaN if it has none) and outcome."""
        if batch.traced or is_traced(self.frozen_at):
            return self.settled(calculation, batch)._run(calculation, batch)
        if batch.varying and self._is_ambiguous(calculation, batch):
            if batch.size <= _MOST_SINGLY:
                found = [self.calculate(calculation, batch.take(member)) for member in range(batch.size)]
                return np.concatenate([values for values, _ in found]), np.concatenate([codes for _, codes in found])
            warn(
                f"{self.resolution.spec.name!r} has several stable endemic states. With more than {_MOST_SINGLY} "
                "members, the one that is used need not be the one that the model's start leads to."
            )
        values, outcomes = self._slowest_apart(calculation, batch)
        again = np.flatnonzero(outcomes == Outcome.UNRESOLVED)
        if again.size and self.can_refine:
            values[again], outcomes[again] = self.finer().calculate(calculation, batch.take(again))
        if batch.varying:
            self._search_singly(calculation, batch, values, outcomes)
        return values, outcomes

    def _is_ambiguous(self, calculation: Calculation, batch: Batch) -> bool:
        if not isinstance(calculation, MayBeAmbiguous) or self.resolution.periodic:
            return False
        members = batch.sample(_MEMBERS_TRIED).tolist()
        with np.errstate(all="ignore"):
            return any(calculation.is_ambiguous(self.system(batch.take(member).values)) for member in members)

    def _search_singly(self, calculation: Calculation, batch: Batch, values: np.ndarray, outcomes: np.ndarray) -> None:
        """Fill in the members whose batched search gave up, or ended at a state that may be unstable."""
        single = replace(self, resolution=replace(self.resolution, is_member=True))
        for code in (Outcome.SEARCH_FAILED, Outcome.UNSTABLE):
            in_vain = 0
            for member in np.flatnonzero(outcomes == code).tolist():
                (values[member],), (outcomes[member],) = single.calculate(calculation, batch.take(member))
                in_vain += outcomes[member] != Outcome.FOUND
                if in_vain == _MOST_IN_VAIN:
                    break


def freezing_time(spec: Spec, at: ArrayLike) -> Array:
    time = as_numbers("at", at)
    if time.ndim:
        raise InputError("`at` must be one time. For many, use hj.effective_r.")
    if spec.events or any(pulse.every is not None for pulse in spec.pulses.values()):
        warn("With the coefficients frozen at one time, the pulses are left out.")
    return time


def _with_steps(resolution: Resolution, periods: np.ndarray | None) -> Resolution:
    """The resolution with a map's own steps, if the model is a map."""
    spec = resolution.spec
    step = spec.dynamics.discrete
    if step is None:
        return resolution
    obstacle = maps.obstacle(spec, resolution.structure, periods, resolution.pulse_counts)
    if not obstacle:
        return replace(resolution, step=step, steps=0 if periods is None else round(float(periods[0]) / step))
    refusal = f"{spec.name!r} cannot be analysed as a `discrete` map, because {obstacle}."
    if not spec.dynamics.from_fit:
        raise NoThresholdError(refusal)
    warn(f"{refusal} These results are for its flows in continuous time.")
    return resolution


def agree(fine: Array, coarse: Array) -> Array:
    xp = namespace(fine, coarse)
    finite = xp.isfinite(fine)
    allowed = _AGREEMENT * (xp.max(xp.where(finite, xp.abs(fine), 0)) + _NEAR_ZERO)
    return xp.all((xp.abs(fine - coarse) <= allowed) | ~finite)


def checked(static: tuple[Calculation, Resolution], values: Values, frozen_at: Array) -> tuple[Array, Array]:
    """One member's result at the next finer level, if it agrees with this level's."""
    calculation, resolution = static
    value, code = calculation(resolution if resolution.is_exact else resolution.finer(), values, frozen_at)
    xp = namespace(value, code)
    code = xp.asarray(code)
    if not resolution.is_exact and not (resolution.eager and not has_value(code)):
        coarse = calculation(resolution, *constant((values, frozen_at)))[0]
        code = xp.where(agree(constant(value), coarse) | ~has_value(code), code, Outcome.UNRESOLVED)
    code = xp.where(has_value(code) & xp.isnan(value).all(), Outcome.UNRESOLVED, code)
    return value * xp.where(has_value(code), 1, np.nan), code
