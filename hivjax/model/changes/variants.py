"""A model's structure with other declarations. Equal variants are one structure, and so share compiled code."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from hivjax.model.changes.checks import require_followed
from hivjax.model.changes.declaring import Additions
from hivjax.model.economics.programmes import reading_coverage
from hivjax.model.parameters import Default, flatten, with_range_of_order
from hivjax.model.parts import Outputs, split_captions
from hivjax.model.spec import Histories, Initial, Spec
from hivjax.model.strata import split
from hivjax.model.tracing.validation import validate
from hivjax.model.tracing.versions import up_to_date
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Values

_VARIANTS: OrderedDict[object, Spec] = OrderedDict()
_VARIANTS_KEPT = 64

Entry = TypeVar("Entry")


def variant(
    spec: Spec,
    values: Values,
    added: Additions,
    initial: Mapping[str, Initial] | None = None,
    history: Histories | None = None,
    outputs: Outputs | None = None,
) -> tuple[Spec, dict[str, Array]]:
    """The structure, and the values with those of one member for what was added."""
    initial = initial or {}
    history = history or {}
    outputs = outputs or {}
    known: dict[str, Parameter[Default]] = {**spec.parameters, **spec.coefficients}
    declared: dict[str, Parameter[Default]] = {}
    replaced = set(added.declared)
    for name, value in added.declared.items():
        declared[name] = value if isinstance(value, Parameter) else dataclasses.replace(known[name], value=value)
        if name in spec.coefficients:
            replaced |= {f"{name}.{number}" for number in spec.coefficients[name].value.numbers()}
    flat, coefficients, new_values, new_priors = flatten(declared, spec.strata)
    flat = with_range_of_order(flat, spec.dynamics.fractional_order)
    functions, captions = split_captions(outputs)

    def kept(entries: Mapping[str, Entry]) -> dict[str, Entry]:
        return {name: entry for name, entry in entries.items() if name not in replaced}

    all_parameters = kept(spec.parameters) | flat
    all_coefficients = kept(spec.coefficients) | coefficients
    gone = replaced - all_parameters.keys()
    key = (
        spec,
        tuple((name, np.shape(p.value), p.min, p.max, p.doc) for name, p in flat.items()),
        tuple((name, p.value.form(), p.min, p.max) for name, p in coefficients.items()),
        tuple(tuple(change.items()) for change in (initial, history, outputs)),
        tuple(new_priors.items()),
        tuple(added.overrides),
    )
    if key not in _VARIANTS:
        names = all_parameters.keys() | all_coefficients.keys()
        overrides = [own for own in (*spec.overrides, *added.overrides) if own.target.parameter in names]
        new = dataclasses.replace(
            spec,
            parameters=all_parameters,
            coefficients=all_coefficients,
            # A coefficient for an entry is that entry's own value, on which the changes then act.
            overrides=tuple(sorted(overrides, key=lambda own: own.window is not None)),
            initial={**spec.initial, **initial},
            history={**spec.history, **history},
            outputs={**spec.outputs, **{name: reading_coverage(f, spec.programmes) for name, f in functions.items()}},
            captions={name: caption for name, caption in spec.captions.items() if name not in outputs} | captions,
            free=tuple(name for name in spec.free if split(name)[0] not in gone),
            priors={name: prior for name, prior in spec.priors.items() if split(name)[0] not in gone} | new_priors,
            origin=None,
        )
        validate(new)
        if added.overrides:
            require_followed(new, added.overrides)
        _VARIANTS[key] = new
        if len(_VARIANTS) > _VARIANTS_KEPT:
            _VARIANTS.popitem(last=False)
    return up_to_date(_VARIANTS[key]).with_defaults(all_parameters, all_coefficients), kept(values) | new_values
