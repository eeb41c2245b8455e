"""Noticing that a model's functions now compute something else, because a variable that they read has changed.

Compiled code is cached for each `Spec`. So each different thing that the functions compute gets a `Spec` of its own.
"""

import dataclasses
from collections.abc import Hashable

import jax
import numpy as np

from hivjax.errors import ModelError
from hivjax.model.spec import Spec, Version
from hivjax.model.tracing.captured import Identity, snapshot
from hivjax.model.tracing.fingerprint import Fingerprint
from hivjax.numerics.compiling.forks import require_unforked

_VERSIONS_KEPT = 8  # a loop over a few scenarios then compiles each only once


def up_to_date(spec: Spec) -> Spec:
    """`spec`, or the version of it that stands for what its functions compute now."""
    require_unforked()
    if spec.origin:  # catalogue models and model files read nothing that can change
        return spec
    lineage = spec.lineage
    if not lineage.versions:
        _require_as_pickled(spec)
        lineage.versions.append(_version(spec))
    elif lineage.captured is None or lineage.captured != snapshot(_functions(spec)):
        traced = _version(dataclasses.replace(spec))
        current = next((known for known in lineage.versions if _compute_alike(known, traced)), traced)
        others = [known for known in lineage.versions if known is not current]
        lineage.versions = [*others, current][-_VERSIONS_KEPT:]
        object.__setattr__(current.spec, "lineage", lineage)
    else:
        return lineage.versions[-1].spec.with_defaults(spec.parameters, spec.coefficients)
    lineage.captured = snapshot(_functions(spec))  # after tracing, which may itself count calls or fill a cache
    return lineage.versions[-1].spec.with_defaults(spec.parameters, spec.coefficients)


def _require_as_pickled(spec: Spec) -> None:
    expected = spec.lineage.expected
    if expected is not None and expected.contradicts(Fingerprint.of(spec.program)):
        raise ModelError(
            f"This copy of {spec.name!r} does not compute what was pickled: its functions read a variable of their "
            "module, which has another value here. Make that value a parameter."
        )


def _functions(spec: Spec) -> object:
    forms = [declared.value.form() for declared in spec.coefficients.values()]
    parts = (spec.initial, spec.delays, spec.history, spec.pulses, spec.outputs, spec.switches, spec.period)
    return spec.flows, forms, parts, [programme.eligible for programme in spec.programmes.values()], spec.economics


def _version(spec: Spec) -> Version:
    # An array can be changed in place, so its numbers are read now. The program's long text can wait until needed.
    return Version(spec, (spec.routes, [_numbers(constant) for constant in spec.program.consts]))


def _numbers(constant: jax.Array | np.ndarray) -> Hashable:
    return Identity(constant) if isinstance(constant, jax.core.Tracer) else np.asarray(constant).tobytes()


def _compute_alike(first: Version, second: Version) -> bool:
    return first.contents == second.contents and str(first.spec.program.jaxpr) == str(second.spec.program.jaxpr)
