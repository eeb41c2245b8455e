"""The quantities, conditions and assumptions that a catalogue model's paper gives."""

import math
from collections import OrderedDict
from functools import lru_cache, partial

import jax
import numpy as np

from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.numerics.arrays import Array, Values, concrete, namespace
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.compiling.hints import settle
from hivjax.runtime.tiles import map_members

_PARTS = ("thresholds", "conditions", "assumptions")
_TIMES_PER_CALL = 2048  # one compiled program then serves every array of times


def has_theory(spec: Spec) -> bool:
    """Whether the paper's formulas still apply, as they may not once a constant has become a function of time."""
    if spec.theory.view is not None:
        return periodicity.is_steady(spec) or periodicity.may_repeat(spec)
    return not spec.uses_time


def _coefficients(spec: Spec, values: Values, times: Array) -> dict[str, Array]:
    return settle(jax.vmap(lambda t: spec.coefficients_at(t, values))(times))


def _coefficients_at(spec: Spec, call: Caller, times: Array) -> dict[str, Array]:
    """Each coefficient, with the shape of `times`."""
    if not call.eager:
        return {name: flat.reshape(times.shape) for name, flat in call(_coefficients, spec, times.ravel()).items()}
    blocks = np.resize(times, (math.ceil(times.size / _TIMES_PER_CALL), _TIMES_PER_CALL))
    found = [call(_coefficients, spec, block) for block in blocks]
    return {name: np.resize([part[name] for part in found], times.shape) for name in found[0]}


def _theory(spec: Spec, parts: tuple[str, ...], call: Caller) -> dict[str, dict[str, Array]]:
    theory = spec.theory
    values = call.values
    if theory.view:
        view = theory.view(spec, values, call(periodicity.period, spec), partial(_coefficients_at, spec, call))
    else:
        view = spec.values_at(np.asarray(spec.start), values)
    found = {part: getattr(theory, part)(view) for part in parts}
    if "thresholds" in parts:
        valid = call(Spec.in_range, spec) & (call(periodicity.repeats, (spec, ())) if theory.view else True)
        mask = namespace(valid).where(valid, 1, np.nan)
        found["thresholds"] = {key: value * mask for key, value in found["thresholds"].items()}
    return {part: OrderedDict(found[part]) for part in parts}  # JAX sorts plain dicts


def _every_part(spec: Spec, values: Values) -> dict[str, dict[str, Array]]:
    return _theory(spec, _PARTS, Caller(values, eager=False))


def _of_one(spec: Spec, part: str, values: Values) -> dict[str, Array]:
    """Closed forms are one small program. Bounds over a cycle would be a large one, so NumPy works them out."""
    call = Caller({name: np.asarray(value) for name, value in values.items()}, eager=True)
    if spec.theory.view is None:
        return call(_every_part, spec)[part]
    with np.errstate(all="ignore"):
        return _theory(spec, (part,), call)[part]


def theory_of_member(
    static: tuple[Spec, str, tuple[str, ...] | None], values: Values, _: None = None
) -> dict[str, Array]:
    spec, part, names = static
    found = _theory(spec, (part,), Caller(values, eager=False))[part]
    return OrderedDict((name, found[name]) for name in names or found)


@lru_cache(maxsize=256)
def published_names(spec: Spec) -> tuple[str, ...]:
    if not has_theory(spec):
        return ()
    return tuple(jax.eval_shape(lambda values: theory_of_member((spec, "thresholds", None), values), spec.defaults))


def published(spec: Spec, batch: Batch, part: str, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    if not spec.theory.source or not has_theory(spec):
        return {}
    if not batch.varying and not batch.traced:
        found = _of_one(spec, part, batch.values)
        return {name: np.asarray(found[name])[None] for name in names or found}
    return dict(map_members(theory_of_member, (spec, part, names), batch, fits_cache=8))


def warn_of_assumptions(spec: Spec, batch: Batch) -> None:
    known = {name: number for name, value in batch.values.items() if (number := concrete(value)) is not None}
    if len(known) < len(batch.values):
        return
    held = published(spec, Batch(known, batch.varying), "assumptions")
    count = " for {} of {} members" if batch.varying else ""
    broken = [name + count.format(np.sum(~holds), batch.size) for name, holds in held.items() if not holds.all()]
    if spec.theory.source and spec.dynamics.discrete:
        broken.append("time is continuous")
    if spec.theory.source and spec.is_fractional:
        broken.append("the derivatives are of the first order")
    if broken:
        warn(f"The theorems for {spec.name!r} assume what does not hold here: {'; '.join(broken)}. R0 is still exact.")
