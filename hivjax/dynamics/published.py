"""The quantities, conditions and assumptions that a catalogue model's paper gives."""

from collections import OrderedDict
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.catalogue import bounds
from hivjax.dynamics import periodicity
from hivjax.dynamics.compiled import Caller
from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values, concrete
from hivjax.parallel.tiles import map_members

_PARTS = ("thresholds", "conditions", "assumptions")


def has_theory(spec: Spec) -> bool:
    """Whether the paper's formulas still apply, as they may not once a constant has become a function of time."""
    if spec.theory.view is not None:
        return periodicity.is_steady(spec) or periodicity.may_repeat(spec)
    return not spec.uses_time


def _theory(
    static: tuple[Spec, tuple[str, ...], bool], values: Values
) -> tuple[dict[str, dict[str, Array]], Array | None]:
    """The parts by name and, if it is deferred, the linear programme that they still need."""
    spec, parts, defers = static
    theory = spec.theory
    if theory.view:
        view = theory.view(spec, values, periodicity.period(spec, values))
    else:
        view = spec.values_at(np.asarray(spec.start), values)
    if isinstance(view, bounds.Cycle):
        view.defers = defers
    found = {part: getattr(theory, part)(view) for part in parts}
    if "thresholds" in parts:
        valid = spec.in_range(values) & (periodicity.repeats(spec, values, ()) if theory.view else True)
        found["thresholds"] = {key: value * jnp.where(valid, 1, jnp.nan) for key, value in found["thresholds"].items()}
    ordered: dict[str, dict[str, Array]] = {part: OrderedDict(found[part]) for part in parts}  # JAX sorts plain dicts
    return ordered, view.programme if isinstance(view, bounds.Cycle) else None


def theory_of_member(
    static: tuple[Spec, str, tuple[str, ...] | None], values: Values, _: None = None
) -> dict[str, Array]:
    spec, part, names = static
    found = _theory((spec, (part,), False), values)[0][part]
    return OrderedDict((name, found[name]) for name in names or found)


@lru_cache(maxsize=256)
def published_names(spec: Spec) -> tuple[str, ...]:
    if not has_theory(spec):
        return ()
    return tuple(jax.eval_shape(lambda values: theory_of_member((spec, "thresholds", None), values), spec.defaults))


def published(spec: Spec, batch: Batch, part: str, names: tuple[str, ...] | None = None) -> dict[str, Array]:
    if not spec.theory.source or not has_theory(spec):
        return {}
    if not batch.varying and not batch.traced:  # one program serves all three parts
        found, programme = Caller(batch.values, eager=True)(_theory, (spec, _PARTS, True))
        if programme is not None and part != "assumptions":
            bounds.complete(found["thresholds"], found["conditions"], programme)
        return {name: found[part][name][None] for name in names or found[part]}
    return dict(map_members(theory_of_member, (spec, part, names), batch, fits_cache=8))


def warn_of_assumptions(spec: Spec, batch: Batch) -> None:
    known = {name: number for name, value in batch.values.items() if (number := concrete(value)) is not None}
    if len(known) < len(batch.values):
        return
    held = published(spec, Batch(known, batch.varying), "assumptions")
    count = " for {} of {} members" if batch.varying else ""
    broken = [name + count.format(np.sum(~holds), batch.size) for name, holds in held.items() if not holds.all()]
    if broken:
        warn(f"The theorems for {spec.name!r} assume what does not hold here: {'; '.join(broken)}. R0 is still exact.")
