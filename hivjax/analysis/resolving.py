"""Running an analysis for a batch at a resolution that is fine enough, and reporting the members without a result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import rhythm
from hivjax.analysis.collocation import Resolution
from hivjax.analysis.invasion import Outcome
from hivjax.errors import HivjaxError, InputError, NoEquilibriumError, NoThresholdError, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values, as_numbers, concrete, is_traced
from hivjax.solve import reach
from hivjax.solve.tiles import map_members

Analysis = Callable[[Resolution, Values, Array], tuple[Array, Array]]  # one member's result and its Outcome

_AGREEMENT = 1e-5  # between two levels; the finer one, which is returned, is much closer than this
_PROBLEMS: dict[int, tuple[type[HivjaxError], str]] = {
    Outcome.OUT_OF_RANGE: (InputError, "a parameter or a kernel is outside its range."),
    Outcome.NOT_PERIODIC: (
        NoThresholdError,
        "the flows and pulses do not repeat after the longest period that the model names. Declare a `period` that "
        f"all others divide. {rhythm.FROZEN_REMEDY}",
    ),
    Outcome.NO_DISEASE_FREE_STATE: (
        NoThresholdError,
        "there is no disease-free state. Without infection the population grows without limit or dies out, or "
        "infected people arrive from outside. Balance births and deaths, or write the model in fractions.",
    ),
    Outcome.SELF_SUSTAINING: (
        NoThresholdError,
        "the infected do not decline even without new infections. Mark every flow that creates infection with "
        "new_infection, and leave out of `infected` any compartment that no one leaves.",
    ),
    Outcome.NO_ENDEMIC_STATE: (
        NoEquilibriumError,
        "no endemic state was found. The infection may die out or grow without bound: see R0, or simulate.",
    ),
    Outcome.UNRESOLVED: (
        HivjaxError,
        "the result did not settle as the grid was refined. A rate may jump in time or age, or be very fast for the "
        "period. Smooth the jump, or declare its time in `switches`.",
    ),
}


@dataclass(frozen=True)
class Question:
    """An analysis to run on a batch, with the coefficients frozen at a time unless the model is periodic."""

    analysis: Analysis
    resolution: Resolution
    frozen_at: Array

    @classmethod
    def of(cls, analysis: Analysis, spec: Spec, batch: Batch, at: Any = None) -> "Question":
        if at is not None:
            time = as_numbers("at", at)
            if time.ndim:
                raise InputError("`at` must be one time. For many, use hj.effective_r.")
            if any(pulse.every is not None for pulse in spec.pulses.values()):
                warn("With the coefficients frozen at one time, the pulses are left out.")
            return cls(analysis, Resolution(spec, False), time)
        rhythm.require_rhythm(spec)
        if rhythm.is_steady(spec):
            return cls(analysis, Resolution(spec, False), np.float64(spec.start))
        nominal = reach.nominal(spec, batch)
        longest = max((k.longest for k in reach.measure(spec, nominal).kernels), default=0.0)
        shortest_period = np.max(np.broadcast_arrays(*map(nominal.evaluate, rhythm.periods(spec))), axis=0).min()
        back = min(64, math.ceil(longest / shortest_period)) if shortest_period > 0 else 0
        return cls(
            analysis, Resolution(spec, True, rhythm.pulses_per_period(spec, nominal), back), np.float64(spec.start)
        )

    @property
    def fits_cache(self) -> int:
        return int(np.clip(2 ** int(math.log2(2**15 / self.resolution.unknowns**2 + 1)), 1, 512))

    def finer(self) -> "Question":
        return replace(self, resolution=self.resolution.finer())

    @property
    def can_refine(self) -> bool:
        return not self.resolution.is_exact and self.resolution.finer().finer().is_affordable

    def _run(self, batch: Batch) -> tuple[Array, Array]:
        return map_members(checked, (self.analysis, self.resolution), batch, self.frozen_at, fits_cache=self.fits_cache)

    def settled(self, batch: Batch) -> "Question":
        """The question at the level that suits the nominal values, for a run that cannot adapt."""
        if not self.can_refine or self.resolution.spec.holds_tracers:
            return self
        nominal, time = reach.nominal(self.resolution.spec, batch), concrete(self.frozen_at)
        sample = nominal.take(nominal.sample(8))
        question = replace(self, frozen_at=np.float64(self.resolution.spec.start) if time is None else time)
        while question.can_refine and (question._run(sample)[1] == Outcome.UNRESOLVED).any():
            question = question.finer()
        return replace(question, frozen_at=self.frozen_at)

    def answer(self, batch: Batch) -> tuple[Array, Array]:
        """Each member's result (NaN if it has none) and outcome."""
        if batch.traced or is_traced(self.frozen_at):
            return self.settled(batch)._run(batch)
        values, outcomes = self._run(batch)
        again = np.flatnonzero(outcomes == Outcome.UNRESOLVED)
        if again.size and self.can_refine:
            values[again], outcomes[again] = self.finer().answer(batch.take(again))
        return values, outcomes


def checked(static: tuple[Analysis, Resolution], values: Values, frozen_at: Array) -> tuple[Array, Array]:
    """One member's result at the next finer level, if it agrees with this level's."""
    analysis, resolution = static
    if resolution.is_exact:
        value, code = analysis(resolution, values, frozen_at)
    else:
        value, code = analysis(resolution.finer(), values, frozen_at)
        coarse = analysis(resolution, *jax.lax.stop_gradient((values, frozen_at)))[0]
        fine = jax.lax.stop_gradient(value)
        # The floor is for growth rates near zero.
        allowed = _AGREEMENT * (jnp.nanmax(jnp.abs(fine), initial=0) + 1e-3)
        agree = jnp.all((jnp.abs(fine - coarse) <= allowed) | jnp.isnan(fine))
        code = jnp.where(agree | (code != Outcome.FOUND), code, Outcome.UNRESOLVED)
    code = jnp.where((code == Outcome.FOUND) & jnp.isnan(value).all(), Outcome.UNRESOLVED, code)
    return value * jnp.where(code == Outcome.FOUND, 1, jnp.nan), code


def report(what: str, spec: Spec, batch: Batch, outcomes: Array) -> None:
    """Raise if a single run has no result, and warn if members of an ensemble have none."""
    codes = concrete(outcomes)
    if codes is None:
        return
    for code in np.unique(codes[codes != Outcome.FOUND]):
        error, why = _PROBLEMS[int(code)]
        if not batch.varying:
            raise error(f"For {what} of {spec.name!r}: {why}")
        members = np.flatnonzero(codes == code)
        warn(f"{what} is NaN for {members.size} of {batch.size} members (first: {members[0]}): {why}")


def ask(what: str, analysis: Analysis, model: Model, params: Mapping[str, Any] | None, at: Any) -> Array:
    spec, batch = resolve(model, params)
    values, outcomes = Question.of(analysis, spec, batch, at).answer(batch)
    report(what, spec, batch, outcomes)
    return batch.unbatch(values)


def require_infection(model: Model | Spec) -> None:
    spec = model if isinstance(model, Spec) else resolve(model)[0]
    if not spec.infected or not any(r.new_infection and r.target in spec.infected for r in spec.routes.values()):
        raise NoThresholdError(
            f"{spec.name!r} does not say what is infected. List the compartments in `infected`, and mark the flows "
            "that create infection with new_infection."
        )
