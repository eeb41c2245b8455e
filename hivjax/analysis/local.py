"""Exact derivatives and elasticities with respect to the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hivjax.analysis.quantities import Of, Options, Quantity, quantity
from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, current_value, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Array, concrete, is_traced
from hivjax.solve.layout import Rows
from hivjax.solve.slopes import with_slopes
from hivjax.solve.tiles import Progress, Tiling, over_members


class Slopes(NamedTuple):
    """Each with a leading axis of members. A derivative has the quantity's shape, then the parameter's."""

    value: Array
    derivatives: dict[str, Array]
    elasticities: dict[str, Array]
    codes: Array


def slopes(
    spec: Spec, batch: Batch, measured: Quantity, wrt: Sequence[str] | None, progress: Progress | None = None
) -> Slopes:
    names = (
        [n for n in spec.parameters if n not in measured.fixed]
        if wrt is None
        else [wrt]
        if isinstance(wrt, str)
        else wrt
    )
    names = tuple(dict.fromkeys(names))
    if not names:
        raise InputError("There is no parameter to differentiate with respect to.")
    for name in names:
        if name in measured.fixed:
            raise InputError(
                f"{name!r} is one of several periods that must stay in step, so it cannot be varied alone."
            )
        batch = current_value(spec, batch, name)
    batch = batch.with_members(names)
    kernel, static, shared, fits = measured.program(batch)
    value, stacked, codes = over_members(
        with_slopes, (kernel, static, names), batch, shared, Tiling.of(batch.size, fits), progress
    )
    xp: Any = jnp if is_traced(stacked) else np
    stacked = xp.moveaxis(xp.where((codes == 0).reshape(-1, *[1] * value.ndim), stacked, np.nan), 1, -1)
    rows, derivatives, relative = Rows({name: np.shape(batch.values[name])[1:] for name in names}), {}, {}
    divisor = xp.where(value == 0, np.nan, value)
    for name, span in rows.spans.items():
        shape = rows.shapes[name]
        derivatives[name] = stacked[..., span].reshape(*value.shape, *shape)
        own = batch.values[name].reshape(-1, *[1] * (value.ndim - 1), *shape)
        relative[name] = derivatives[name] * own / divisor.reshape(*value.shape, *[1] * len(shape))
    return Slopes(value, derivatives, relative, codes)


def _reported(
    model: Model, of: Of, params: Mapping[str, Any] | None, wrt: Any, options: Options, part: str
) -> dict[str, Array]:
    spec, batch = resolve(model, params)
    measured = quantity(spec, batch, of, options)
    found = slopes(spec, batch, measured, wrt)
    codes = concrete(found.codes)
    if codes is not None and codes.any():
        if not batch.varying:
            measured.explain(batch, codes)
        warn(
            f"{np.count_nonzero(codes)} of {batch.size} members have no sound value (first: "
            f"{np.flatnonzero(codes)[0]}), so theirs are NaN."
        )
    elif (
        codes is not None
        and not is_traced(found)
        and any(np.isnan(slope).any() for slope in found.derivatives.values())
    ):
        warn("Some derivatives do not exist here, and are NaN.")
    return batch.unbatch(getattr(found, part))


def derivatives(
    model: Model,
    of: Of,
    params: Mapping[str, Any] | None = None,
    *,
    wrt: Sequence[str] | None = None,
    times: Any = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    outputs: Sequence[str] | None = None,
) -> dict[str, Array]:
    """The derivative of a quantity with respect to each parameter, for every member, on all cores.

    Args:
        of: a threshold's name; an output's name, for its trajectory at `times`; "equilibrium:I"; a summary up to
            the last of `times`, which is "final:I", "peak:I" or "peak_time:I"; or a JAX function of one member's
            Solution, which holds `outputs`.
        wrt: the parameters; all by default. "I.initial" is an initial value.
        at: the time at which to freeze the coefficients, for thresholds and equilibria.

    >>> slope = hj.derivatives(hj.load_model("vertical_delay"), "final:I", wrt=["tau"], times=[100], dt=0.25)
    >>> print(f"{slope['tau']:.2f}")
    -934.42
    """
    return _reported(model, of, params, wrt, Options(times, at, dt, rtol, outputs), "derivatives")


def elasticities(
    model: Model,
    of: Of = "R0",
    params: Mapping[str, Any] | None = None,
    *,
    wrt: Sequence[str] | None = None,
    times: Any = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    outputs: Sequence[str] | None = None,
) -> dict[str, Array]:
    """d ln(quantity) / d ln(parameter), by parameter name. It is NaN where the quantity is 0.

    The arguments are those of `derivatives`. With arrays in `params`, it gives the spread over that ensemble.

    >>> print(f"{hj.elasticities(hj.load_model('sica'), 'R0')['mu']:.4f}")
    -1.6218
    """
    return _reported(model, of, params, wrt, Options(times, at, dt, rtol, outputs), "elasticities")
