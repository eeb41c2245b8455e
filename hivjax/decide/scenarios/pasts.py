"""Noticing a scenario that means to begin at some time, and rewrites the time before it."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.model.changes.declaring import target_of
from hivjax.model.coefficients.forms import Ramp, Step
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Values

_SHARES = np.array([0.0, 0.137, 0.419, 0.731, 0.999])  # of the time before the step; uneven, so as to miss any period
_SAME = 1e-9


def warn_if_a_past_is_lost(baseline: Model, scenarios: Mapping[str, Params]) -> None:
    """A `Step` or a `Ramp` has one value before it, where the baseline may have a course or differing members."""
    spec, batch = resolve(baseline)
    for label, settings in scenarios.items():
        for name, setting in settings.items():
            form = setting.value if isinstance(setting, Parameter) else setting
            if not isinstance(form, Step | Ramp):
                continue
            target = target_of(spec, name)
            at, before = (own.value if isinstance(own, Parameter) else own for own in (form.at, form.before))
            times = spec.start + _SHARES * (np.min(np.asarray(at)) - spec.start)
            if times[-1] <= spec.start:
                continue
            whole = course_of(spec, batch, target.parameter, times)
            if whole.ndim - 2 < len(target.shape):
                whole = np.broadcast_to(
                    whole.reshape(*whole.shape, *[1] * len(target.shape)), whole.shape + target.shape
                )
            past = whole[:, :, target.mask]
            changes_in_time = not np.allclose(past, past[:, :1], rtol=_SAME, atol=0)
            has_members = np.ndim(np.asarray(before)) > len(target.own_shape)
            if changes_in_time or not (has_members or np.allclose(past, past[:1], rtol=_SAME, atol=0)):
                warn(
                    f"In scenario {label!r}, all members share one {name!r} before the {type(form).__name__}, where "
                    f"the baseline's {'changes with time' if changes_in_time else 'differ'}, so the two part before "
                    "the intervention. Use hj.Change(at=..., to=... or factor=...), which keeps the past."
                )


def course_of(spec: Spec, batch: Batch, name: str, times: np.ndarray) -> Float[np.ndarray, "#members times ..."]:
    """Of a parameter or a coefficient, as the model reads it."""
    return batch.each(partial(_course, spec, name, times))


@partial(jax.jit, static_argnums=(0, 1))
def _course(spec: Spec, name: str, times: Array, values: Values) -> Array:
    def at(t: Array) -> Array:
        value = spec.values_at(t, values)[name]
        return value(t * 0) if callable(value) else value + 0 * t  # a function of age is judged at age zero

    return jax.vmap(at)(times)
