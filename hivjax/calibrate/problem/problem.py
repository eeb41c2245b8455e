"""A checked description of what is fitted, which is all that is needed to take a fit up again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibrate.observing.clock import UNCONVERTED, Clock
from hivjax.calibrate.observing.dosing import Dosing
from hivjax.calibrate.observing.observations import Link
from hivjax.calibrate.problem.priors import Priors, Walk
from hivjax.calibrate.problem.space import Space
from hivjax.calibrate.problem.unknowns import Unknowns, walks_of
from hivjax.errors import DataError, InputError, require_known
from hivjax.model.batch import Batch
from hivjax.model.model import Model, assemble
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.time import Dynamics
from hivjax.numerics.arrays import Array, as_numbers
from hivjax.solve import arguments
from hivjax.solve.accuracy import policy
from hivjax.solve.steppers import METHODS, STEPPERS

_IN_STEP = 1e-9  # of a period; a smaller shift comes from rounding


@dataclass(frozen=True)
class Solving:
    """How the model is solved."""

    t0: float  # in the data's time
    dt: float | None = None
    method: str = "auto"
    clock: Clock = UNCONVERTED

    @classmethod
    def of(cls, spec: Spec, t0: float | None, dt: float | None, method: str, clock: Clock = UNCONVERTED) -> "Solving":
        require_known("method", method, METHODS)
        if dt is not None and not as_numbers("dt", dt) > 0:
            raise InputError(f"dt must be positive, not {dt}.")
        if spec.dynamics.discrete or spec.is_fractional or spec.varying:
            method = policy.method_and_step(spec, method, dt)[0]
        return cls(spec.start if t0 is None else arguments.number("t0", t0), dt, method, clock)

    @property
    def start(self) -> float:
        """`t0` in the model's time."""
        return float(self.clock.model_times(self.t0))

    @property
    def steps_are_the_model(self) -> bool:
        """A model in discrete time has no finer solution to compare with."""
        return self.method in STEPPERS and STEPPERS[self.method].discrete_time


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model  # with the fixed values, and the free ones at their start
    space: Space
    forms: dict[str, tuple]  # of the priors
    solving: Solving
    seed: int
    unknowns: Unknowns
    dosing: Dosing | None = None  # what `model` was made from, if it takes doses from the data

    def at(self, links: Sequence[Link]) -> "Problem":
        """For one location: from its start, and with its own values."""
        link = links[0]
        solving = replace(self.solving, t0=link.t0, clock=link.clock)
        if solving == self.solving and not link.fixed:
            return self
        return replace(self, model=assemble(self.model._spec, {**self.model._values, **link.fixed}), solving=solving)

    def afresh(self) -> "Problem":
        """In the box that a search begins with."""
        return replace(self, space=self.unknowns.space())

    def asked_times(self, times: ArrayLike) -> np.ndarray:
        """Checked times for a band or a forecast, on the data's clock."""
        solving = self.solving
        return arguments.output_times(self.model._spec, solving.clock.data_times("times", times), solving.t0)

    def check_data(self, links: Sequence[Link]) -> None:
        for link in links:
            link.check_values()
        links = [link.scored for link in links]
        values = sum(len(link.series) for link in links)
        with_prior = sum(self.space.spans[name].stop - self.space.spans[name].start for name in self.forms)
        unknown = self.space.size - with_prior - sum(len(walk.differences) for walk in self.priors.walks)
        if values <= unknown or any(link.estimates_spread and len(link.series) < 2 for link in links):
            rest = " and the noise" if any(link.estimates_spread for link in links) else " with any to spare"
            raise DataError(f"too few values ({values}) to estimate {unknown} parameter(s){rest}. Fix some parameters.")

    @cached_property
    def priors(self) -> Priors:
        spans = self.space.spans
        walks = [
            Walk(name, form, spans[key]) for key, (name, form) in walks_of(self.model._spec).items() if key in spans
        ]
        return Priors(self.forms, spans, tuple(walks))

    def log_prior_of_logits(self, z: Array, xp: ModuleType = np) -> Array:
        """For samplers: the density over the logits of the coordinates in the box, up to a constant."""
        u = xp.exp(-xp.logaddexp(0, -z))
        log_volume = xp.log(self.space.slopes(u, xp)) - xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        return log_volume.sum(-1) - self.priors.marginal_loss(self.space.values(u, xp), xp)

    @cached_property
    def started(self) -> Model:
        """The model, starting when the fit does. In discrete time its estimates hold only for the fit's step."""
        return assemble(_solved_as(self.model._spec, self.solving), self.model._values)

    def pulses_moved_by_start(self, started: Model) -> list[str]:
        """The periodic pulses that fall at other times in the `started` model than in the fit's runs."""
        shift = started.start - self.model.start
        batch = Batch(started._values)
        periods = {name: batch.evaluate(p.every)[0] for name, p in started._spec.pulses.items() if p.every is not None}
        return [name for name, period in periods.items() if abs(math.remainder(shift, period)) > _IN_STEP * period]

    def drawn_futures(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Of the fitted coefficients whose future is drawn from a known distribution."""
        fitted = {split(name)[0].rpartition(".")[0] for name in self.space.names}
        forms = {name: declared.value for name, declared in self.model._spec.coefficients.items() if name in fitted}
        drawn = {f"{name}.{n}": v for name, form in forms.items() for n, v in form.drawn_future(rng, count).items()}
        return {name: values for name, values in drawn.items() if name not in self.space.names}


@lru_cache(maxsize=64)
def _solved_as(spec: Spec, solving: Solving) -> Spec:
    """Cached, so that the fits of one model share compiled code."""
    if solving.steps_are_the_model:
        step = solving.dt or spec.dynamics.discrete or spec.step
        dynamics = spec.dynamics if step == spec.dynamics.discrete else Dynamics(step, from_fit=True)
    else:
        dynamics = Dynamics(fractional_order=spec.dynamics.fractional_order)
    if solving.start == spec.start and dynamics == spec.dynamics:
        return spec
    return replace(spec, start=solving.start, origin=None, dynamics=dynamics, step=dynamics.discrete or spec.step)
