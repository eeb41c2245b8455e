"""The checks of programmes and economics against the rest of a model."""

import jax
import numpy as np

from hivjax.errors import InputError, ModelError, require_known
from hivjax.model.economics.economics import Economics
from hivjax.model.economics.quantities import Quantity
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.time import PER_YEAR, calendar_unit
from hivjax.numerics.arrays import Array, Values


def axes_of(spec: Spec, quantity: Quantity | None, declared: tuple[str, ...]) -> tuple[str, ...]:
    """The strata of a quantity: those that are declared for it, or those of the array that it names."""
    return declared or (spec.all_strata.axes_of.get(quantity, ()) if isinstance(quantity, str) else ())


def units_per_year(spec: Spec, purpose: str) -> float:
    if (unit := calendar_unit(spec.time_unit)) is None:
        raise ModelError(
            f"{purpose} per year, and the time of {spec.name!r} is in {spec.time_unit!r}, which is only a label. "
            f"Declare its time_unit as one of: {', '.join(PER_YEAR)}."
        )
    return PER_YEAR[unit]


def require_dalys(spec: Spec, advice: str = "") -> None:
    if spec.economics is None or not spec.economics.gives_dalys:
        raise InputError(
            f"{spec.name!r} cannot give DALYs: it needs `disability` or `years_lost`, under [economics] in a file or "
            f"in hj.Economics. {advice}".strip()
        )


def validate_economics(spec: Spec) -> None:
    units_per_year(spec, "Spending and DALYs are")
    economics = spec.economics or Economics()

    def terms(t: Array, state: Values, values: Values, past: Values) -> object:
        return spec.economic_terms(t, state, spec.values_at(t, values), past)

    shapes = jax.eval_shape(terms, *spec.probe())
    for name, programme in spec.programmes.items():
        _require_shape(spec, f"`eligible` of {name!r}", shapes.eligible[name].shape, tuple(programme.strata))
    for name, axes in economics.strata.items():
        if getattr(shapes, name) is None:
            raise ModelError(f"`strata` has the axes of {name!r}, which the economics lack.")
        _require_shape(spec, f"`{name}`", getattr(shapes, name).shape, tuple(axes))
    _check_weights(spec, economics, {name: weight.shape for name, weight in shapes.disability.items()})
    if shapes.years_lost is not None:
        _check_years_lost(spec, economics, shapes.years_lost.shape)


def _require_shape(spec: Spec, label: str, shape: tuple[int, ...], axes: tuple[str, ...]) -> None:
    if axes and shape != spec.strata.shape(axes):
        raise ModelError(f"{label} has the shape {shape}, and its strata need {spec.strata.shape(axes)}.")


def _check_weights(spec: Spec, economics: Economics, shapes: dict[str, tuple[int, ...]]) -> None:
    weighted = {name: np.zeros(spec.shapes.get(name, ()), int) for name in spec.initial}
    for name, shape in shapes.items():
        require_known("compartment (in `disability`)", split(name)[0], spec.initial)
        if shape not in ((), spec.shape_of(name)):
            raise ModelError(f"The disability weight of {name!r} has the shape {shape}, not {spec.shape_of(name)}.")
        axes = axes_of(spec, economics.disability[name], ())
        if axes and axes != spec.strata.kept_axes(name):
            raise ModelError(f"The disability weight of {name!r} is by {', '.join(axes)}, which are not its strata.")
        whole, position = spec.selected(name)
        weighted[whole][position] += 1
        if weighted[whole].max() > 1:
            raise ModelError(f"Some of {name!r} has two disability weights. Give each entry once.")


def _check_years_lost(spec: Spec, economics: Economics, shape: tuple[int, ...]) -> None:
    if spec.hiv_deaths is None and not np.array_equal(economics.years_lost, 0):  # type: ignore[arg-type]
        raise ModelError(
            "`years_lost` is for each HIV death, and no flow is marked as one. Add hiv_death = true to those flows in "
            "a model file, or Flow(..., hiv_death=True)."
        )
    axes = axes_of(spec, economics.years_lost, tuple(economics.strata.get("years_lost", ())))
    for name in spec.hiv_deaths or ():
        end = spec.routes[name].source or str(spec.routes[name].target)
        own = spec.strata.axes_of.get(end, ())
        if axes and any(own.count(stratum) != 1 for stratum in axes):
            raise ModelError(f"`years_lost` is by {', '.join(axes)}, and the deaths {name!r} from {end!r} are not.")
        if not axes and shape not in ((), spec.shapes.get(end)):
            raise ModelError(f"`years_lost` has the shape {shape}, which {end!r} has not. Declare its `strata`.")
