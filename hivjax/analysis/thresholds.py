"""R0, the growth rate, and the quantities and conditions that a catalogue model's paper gives."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.analysis import invasion, rhythm
from hivjax.analysis.collocation import Resolution
from hivjax.analysis.resolving import Analysis, Question, ask, report, require_infection
from hivjax.errors import InputError, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, resolve
from hivjax.model.parts import Flow
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Names, Values, as_numbers, concrete, constants
from hivjax.solve.simulate import simulate
from hivjax.solve.tiles import map_members

EXACT: dict[str, Analysis] = {"R0": invasion.r0, "growth_rate": invasion.growth_rate}


def r0(model: Model, params: Mapping[str, Any] | None = None, *, at: float | None = None) -> Array:
    """The number by which all new infections must be divided for a small infection neither to grow nor to decay.

    It is exact for models that are constant or periodic in time, with any delays, pulses and age structure. For
    other models, `at` freezes the coefficients at that time.

    >>> hj.r0(hj.load_model("sica"), {"beta": [0.001, 0.002]}).round(4)
    array([0.9141, 1.8281])
    """
    require_infection(model)
    return ask("R0", invasion.r0, model, params, at)


def growth_rate(model: Model, params: Mapping[str, Any] | None = None, *, at: float | None = None) -> Array:
    """The exponential rate at which a small infection grows in the long run.

    >>> print(f"{hj.growth_rate(hj.load_model('sica')):.5f}")
    0.02144
    """
    require_infection(model)
    return ask("the growth rate", invasion.growth_rate, model, params, at)


def thresholds(
    model: Model,
    params: Mapping[str, Any] | None = None,
    *,
    at: float | None = None,
    names: Sequence[str] | None = None,
) -> dict[str, Array]:
    """R0 and the growth rate, and for a catalogue model every quantity that its paper defines.

    A published quantity that needs an endemic state is NaN where there is none. A warning is given if the values
    break an assumption of the paper's theorems. `names` limits the work to those quantities.

    >>> print(f"{hj.thresholds(hj.load_model('sica'))['S_star']:.4f}")
    76.5820
    """
    spec, batch = resolve(model, params)
    wanted = None if names is None else (names,) if isinstance(names, str) else tuple(names)
    exact = {"R0": r0, "growth_rate": growth_rate}
    found = {
        name: function(model, params, at=at) for name, function in exact.items() if wanted is None or name in wanted
    }
    others = wanted and tuple(name for name in wanted if name not in exact)
    if others == ():
        return found
    for name in others or ():
        require_known("threshold", name, [*exact, *published_names(spec)])
    _warn_of_assumptions(spec, batch)
    return found | batch.unbatch(published(spec, batch, "thresholds", others))


def conditions(model: Model, params: Mapping[str, Any] | None = None) -> dict[str, Array]:
    """For each condition that a catalogue model's paper states, whether it holds.

    >>> bool(hj.conditions(hj.load_model("sica"))["R0 > 1: the endemic state is globally stable"])
    True
    """
    spec, batch = resolve(model, params)
    _warn_of_assumptions(spec, batch)
    return batch.unbatch(published(spec, batch, "conditions"))


def lyapunov(model: Model, name: str, state: Any, params: Mapping[str, Any] | None = None) -> Array:
    """A catalogue model's published Lyapunov function at `state`: a dict of compartments, or a Solution.

    >>> model = hj.load_model("sica")
    >>> bool((np.diff(hj.lyapunov(model, "endemic", hj.simulate(model, times=[0, 5, 50]))) < 0).all())
    True
    """
    spec, batch = resolve(model, params)
    require_known(f"Lyapunov function of {spec.name!r}", name, spec.theory.lyapunov if has_theory(spec) else ())
    y = {compartment: as_numbers(f"state[{compartment!r}]", state[compartment]) for compartment in spec.initial}
    spare = (1,) * max(0, max(map(np.ndim, y.values())) - 1)
    values = {n: v.reshape(-1, *spare) if n in batch.varying else v for n, v in batch.values.items()}
    return spec.theory.lyapunov[name](Names("compartment", y), constants(values))


def has_theory(spec: Spec) -> bool:
    """Whether the paper's formulas still apply, as they may not once a constant has become a function of time."""
    if spec.theory.view is not None:
        return rhythm.is_steady(spec) or rhythm.may_repeat(spec)
    return not spec.uses_time


def theory_of_member(static: tuple[Spec, str, tuple[str, ...] | None], values: Values, _: Any = None) -> Any:
    spec, part, names = static
    theory = spec.theory
    view = theory.view(spec, values, rhythm.period(spec, values)) if theory.view else spec.values_at(spec.start, values)
    found = getattr(theory, part)(view)
    if part == "thresholds":
        valid = spec.in_range(values) & (rhythm.repeats(spec, values, ()) if theory.view else True)
        found = {key: value * jnp.where(valid, 1, jnp.nan) for key, value in found.items()}
    return OrderedDict((name, found[name]) for name in names or found)  # a plain dict would come back from JAX sorted


@lru_cache(maxsize=256)
def published_names(spec: Spec) -> tuple[str, ...]:
    if not has_theory(spec):
        return ()
    return tuple(jax.eval_shape(lambda values: theory_of_member((spec, "thresholds", None), values), spec.defaults))


def published(spec: Spec, batch: Batch, part: str, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    if not spec.theory.source or not has_theory(spec):
        return {}
    return dict(map_members(theory_of_member, (spec, part, names), batch, fits_cache=8))


def _warn_of_assumptions(spec: Spec, batch: Batch) -> None:
    known = {name: concrete(value) for name, value in batch.values.items()}
    if any(value is None for value in known.values()):
        return
    held = published(spec, Batch(known, batch.varying), "assumptions")
    count = " for {} of {} members" if batch.varying else ""
    broken = [name + count.format(np.sum(~holds), batch.size) for name, holds in held.items() if not holds.all()]
    if broken:
        warn(f"The theorems for {spec.name!r} assume what does not hold here: {'; '.join(broken)}. R0 is still exact.")


def _effective(resolution: Resolution, values: Values, times: Array) -> tuple[Array, Array]:
    spec = resolution.spec
    own = {name: value for name, value in values.items() if not name.startswith(" ")}

    def at(t: Array, state: Values, rates: Values) -> tuple[Array, Array]:
        linear = invasion.Invasion(resolution, own, t)
        reduced = linear.system.reduced
        flows = {name: Flow(spec.routes[name].source, spec.routes[name].target, rate) for name, rate in rates.items()}
        actual = reduced.flat(spec.balance(flows, state)[0])[linear.rows]
        expected = linear.reactions()[0] @ reduced.flat(state)[linear.rows]
        return linear.next_generation(jnp.where(expected != 0, actual / jnp.where(expected != 0, expected, 1), 1))

    state = {name: values[f" {name}"] for name in spec.initial}
    rates = {name: values[f" {name}"] for name, route in spec.routes.items() if route.new_infection}
    numbers, codes = jax.vmap(at)(times, state, rates)
    return numbers, codes.max()


def effective_r(model: Model, params: Mapping[str, Any] | None = None, times: Any = None) -> Array:
    """The reproduction number along a trajectory, with the coefficients frozen at each time.

    New infections per infected person are those of the trajectory, so it is R0 S / N for the plain SIR model, and
    1 at an endemic equilibrium. It is not a threshold.

    >>> print(f"{hj.effective_r(hj.load_model('sica'), times=[1000])[0]:.4f}")
    1.0000
    """
    require_infection(model)
    spec, batch = resolve(model, params)
    if spec.ages:
        raise InputError("effective_r does not take age-structured models. Use hj.r0 with at=TIME.")
    names = [*spec.initial, *(name for name, route in spec.routes.items() if route.new_infection)]
    solution = simulate(model, params, times, outputs=names)
    series = {f" {name}": solution[name] for name in names}  # the space keeps them apart from parameters
    along = Batch({**batch.values, **series}, (*batch.varying, *series) if batch.varying else ())
    numbers, outcomes = Question(_effective, Resolution(spec, False), solution.t).answer(along)
    report("the effective reproduction number", spec, batch, outcomes)
    return batch.unbatch(numbers)
