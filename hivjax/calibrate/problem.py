"""A checked description of what is fitted, which is all that is needed to take a fit up again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivjax.analysis.designs import distribution
from hivjax.calibrate.objective import Objective
from hivjax.calibrate.observations import Link
from hivjax.calibrate.space import Space
from hivjax.errors import InputError, require_known
from hivjax.model.model import Model, current_value, resolve
from hivjax.model.values import Parameter, as_numbers
from hivjax.solve.plan import timing_parameters


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model  # with the fixed values, and the free ones at their start
    space: Space
    priors: dict[str, tuple]
    t0: float
    dt: float | None
    seed: int

    @classmethod
    def of(
        cls,
        model: Model,
        links: Sequence[Link],
        free: Sequence[str] | None,
        start: Mapping[str, Any] | None,
        bounds: Mapping[str, Any] | None,
        priors: Mapping[str, Any] | None,
        t0: float | None,
        dt: float | None,
        seed: int,
    ) -> "Problem":
        spec, batch = resolve(model)
        if batch.varying or batch.traced:
            raise InputError("A fit needs one concrete value for each parameter that is not free.")
        scales = {k.scale_name: k.observed.scale for k in links if isinstance(k.observed.scale, Parameter)}
        scales = {name: replace(scale, min=max(scale.min, 0)) for name, scale in scales.items()}
        names = list(
            dict.fromkeys([*(spec.free if free is None else [free] if isinstance(free, str) else free), *scales])
        )
        if not names:
            raise InputError(f"Say which parameters to estimate with `free` (--free): {', '.join(spec.parameters)}.")
        start, bounds, forms = dict(start or {}), dict(bounds or {}), {}
        for name in names:
            batch = batch if name in scales else current_value(spec, batch, name)
        for label, given in (("start", start), ("bounds", bounds), ("priors", priors or {})):
            for name in given:
                require_known(f"free parameter (in `{label}`)", name, names)
        declared = {n: scales.get(n) or replace(spec.declaration(n), value=batch.values[n]) for n in names}
        for name, prior in (priors or {}).items():
            if not isinstance(prior, tuple | list):
                raise InputError(f"Write the prior of {name!r} as a tuple, such as ('normal', mean, sd).")
            lowest, highest = distribution(name, prior).support()
            forms[name] = (
                (prior[0].lower().replace("-", ""), *map(float, prior[1:]))
                if isinstance(prior[0], str)
                else ("uniform", *map(float, prior))
            )
            if lowest > declared[name].min or highest < declared[name].max:
                bounds.setdefault(name, (max(lowest, declared[name].min), min(highest, declared[name].max)))
        for name in names:
            value = as_numbers(f"The start of {name!r}", start.get(name, declared[name].value))
            if value.shape != np.shape(declared[name].value):
                raise InputError(f"The start of {name!r} must have shape {np.shape(declared[name].value)}.")
            ends = np.ravel(bounds.get(name, ()))
            if name not in start and ends.size == 2 and ends.dtype.kind in "if" and np.isfinite(ends).all():
                value = np.where((value < ends[0]) | (value > ends[1]), ends.mean(), value)
            declared[name] = replace(declared[name], value=value)
        space = Space.of(declared, bounds, timing_parameters(spec))
        if dt is not None and not as_numbers("dt", dt) > 0:
            raise InputError(f"dt must be positive, not {dt}.")
        first = min((link.series.t[0] for link in links if len(link.series)), default=0)
        if (
            t0 is None
            and spec.start == 0
            and first > 1800
            and np.ptp(links[0].series.t if len(links[0].series) else 0) < 200
        ):
            raise InputError(
                f"The data begin in {first:g}, but the model starts at 0. "
                "Give the year of its initial state as t0 (--t0)."
            )
        begun = model.replace({name: p.value for name, p in declared.items() if name not in scales})
        return cls(begun, space, forms, spec.start if t0 is None else float(as_numbers("t0", t0)), dt, seed)

    def objective(self, data_sets: Sequence[Sequence[Link]]) -> Objective:
        scales = {k.scale_name: np.float64(k.scale) for k in data_sets[0]}
        return Objective.of(
            self.model._spec, self.model._values | scales, self.space, self.priors, data_sets, self.t0, self.dt
        )
