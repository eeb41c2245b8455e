"""Derivatives and elasticities with respect to the parameters."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.entries import labelled, located
from hivjax.model.model import Model, Params, current_value, resolve
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Numbers, concrete, is_traced
from hivjax.numerics.layout import Rows
from hivjax.runtime.jacobians import with_slopes
from hivjax.runtime.progress import Progress
from hivjax.runtime.tiles import over_members
from hivjax.runtime.tiling import Tiling
from hivjax.sensitivity.quantities import Of, Options, Program, Quantity, quantity
from hivjax.solve.switches.powers import is_infinite_slope

_SETTLED = 1e-4  # the relative change in a derivative, on halving the steps, that passes without a warning
_NO_EFFECT = 1e-5  # nor does a change in an elasticity below this warn, as of one that is zero but for the error


class Slopes(NamedTuple):
    """Each with a leading axis of members. A derivative has the quantity's shape, then the parameter's."""

    value: Array
    derivatives: dict[str, Array]
    elasticities: dict[str, Array]
    codes: Array


def slopes(
    spec: Spec, batch: Batch, measured: Quantity, wrt: Sequence[str] | None, progress: Progress | None = None
) -> Slopes:
    if wrt is None:
        wrt = [entry for name in spec.parameters if name not in measured.fixed for entry in labelled(spec, name)]
    wanted = {name: located(spec, name) for name in ([wrt] if isinstance(wrt, str) else wrt)}
    names = tuple(dict.fromkeys(whole for whole, _ in wanted.values()))
    if not names:
        raise InputError("There is no parameter to differentiate with respect to.")
    for name in names:
        if name in measured.fixed:
            raise InputError(
                f"{name!r} is one of several periods that must stay in step, so it cannot be varied alone."
            )
        batch = current_value(spec, batch, name)
    asked = batch
    batch = batch.with_members(names)

    def differentiated(program: Program) -> tuple[Array, Array, Array]:
        kernel, static, shared, fits = program
        return over_members(with_slopes, (kernel, static, names), batch, shared, Tiling.of(batch.size, fits), progress)

    rows = Rows({name: np.shape(batch.values[name])[1:] for name in names})
    value, stacked, codes = differentiated(measured.program(batch))
    measured.verify(asked, names, value)
    if second := measured.second_program(batch):
        _, again, second_codes = differentiated(second)
        both = (codes == 0) & (second_codes == 0)
        sizes = np.concatenate([np.abs(batch.values[name]).reshape(batch.size, -1) for name in names], axis=1)
        _warn_if_unsettled(rows, stacked[both], again[both], sizes[both], value[both])
        stacked = np.where(both.reshape(-1, *[1] * value.ndim), again, stacked)
    xp: ModuleType = jnp if is_traced(stacked) else np
    exists = (codes == 0).reshape(-1, *[1] * value.ndim) & ~is_infinite_slope(stacked.astype(value.dtype))
    exists &= xp.isfinite(value)[:, None]
    stacked = xp.moveaxis(xp.where(exists, stacked, np.nan), 1, -1)
    derivatives = {}
    relative = {}
    divisor = xp.where(value == 0, np.nan, value)
    for name, span in rows.spans.items():
        shape = rows.shapes[name]
        derivatives[name] = stacked[..., span].reshape(*value.shape, *shape)
        own = batch.values[name].reshape(-1, *[1] * (value.ndim - 1), *shape)
        relative[name] = derivatives[name] * own / divisor.reshape(*value.shape, *[1] * len(shape))

    def chosen(by_parameter: dict[str, Array]) -> dict[str, Array]:
        return {name: by_parameter[whole][(..., *position)] for name, (whole, position) in wanted.items()}

    return Slopes(value, chosen(derivatives), chosen(relative), codes)


def _warn_if_unsettled(rows: Rows, first: Array, second: Array, parameters: Array, value: Array) -> None:
    """Both are (members, parameters' entries, ...), the second on steps half as long."""
    changes = {}
    least = _NO_EFFECT * np.nanmax(np.abs(value), initial=0)
    for name, span in rows.spans.items():
        size = np.nanmax(np.abs(second[:, span]), initial=0)
        change = np.nanmax(np.abs(second[:, span] - first[:, span]), initial=0)
        if size and change > _SETTLED * size and change * (parameters[:, span].max() or 1) > least:
            changes[name] = change / size
    if changes:
        listed = ", ".join(f"{name} ({change:.2%})" for name, change in changes.items())
        warn(
            f"A rate steps with age or a threshold is barely reached: halving the steps changes the derivatives for "
            f"{listed}. Their errors may be as large. Use a smaller dt or rtol, or a smooth rate."
        )


def _reported(
    model: Model, of: Of, params: Params | None, wrt: Sequence[str] | None, options: Options, part: str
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
    params: Params | None = None,
    *,
    wrt: Sequence[str] | None = None,
    times: Numbers | None = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    outputs: Sequence[str] | None = None,
    method: str = "auto",
    dtype: DTypeLike | None = None,
) -> dict[str, Array]:
    """The derivative of a quantity with respect to each parameter, for every member, on all cores.

    Args:
        model: from `load_model` or `Model`.
        of: any threshold that `analyze` lists, such as "R0" or "R0 of B"; an output's name, for its trajectory at
            `times`; an output at equilibrium, as "equilibrium:I", which is 0 where the infection dies out; a summary up
            to the last of `times`, which is "final:I", "peak:I" or "peak_time:I"; or a JAX function of one member's
            Solution, which holds `outputs`.
        params: values that replace the model's. An array gives one value for each member.
        wrt: the parameters; all by default. "I.initial" is an initial value, and "partners[high]" one entry.
        times, outputs: as in `simulate`, for a quantity that needs a run.
        at: the time at which to freeze the coefficients, for thresholds and equilibria.
        dt, rtol, method, dtype: as in `simulate`. `rtol` holds for the quantity itself, however small it has become.

    >>> slope = hj.derivatives(hj.load_model("vertical_delay"), "final:I", wrt=["tau"], times=[100], dt=0.25)
    >>> print(f"{slope['tau']:.2f}")
    -934.42
    """
    return _reported(model, of, params, wrt, Options(times, at, dt, rtol, outputs, method, dtype), "derivatives")


def elasticities(
    model: Model,
    of: Of = "R0",
    params: Params | None = None,
    *,
    wrt: Sequence[str] | None = None,
    times: Numbers | None = None,
    at: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    outputs: Sequence[str] | None = None,
    method: str = "auto",
    dtype: DTypeLike | None = None,
) -> dict[str, Array]:
    """d ln(quantity) / d ln(parameter), by parameter name. It is NaN where the quantity is 0.

    Args:
        model, of, params, wrt, times, at, dt, rtol, outputs, method, dtype: as in `derivatives`.

    >>> print(f"{hj.elasticities(hj.load_model('sica'), 'R0')['mu']:.4f}")
    -1.6218
    """
    return _reported(model, of, params, wrt, Options(times, at, dt, rtol, outputs, method, dtype), "elasticities")
