"""Warnings of economics that would give doubtful DALYs."""

from functools import lru_cache, partial

import jax
import numpy as np

from hivjax.decide.evaluation.ledger import Ledger
from hivjax.errors import warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values, inputs_used

_YEARS_LOST = "`years_lost`"


def warn_of_doubtful_dalys(ledger: Ledger, batch: Batch) -> None:
    economics = ledger.economics
    if not economics.gives_dalys:
        return
    if ledger.deaths and economics.years_lost is None:
        warn(
            f"{ledger.spec.name!r} has HIV deaths but no `years_lost`, so its DALYs are only years lived with "
            "disability, and a death lowers them. Declare `years_lost`, as 0 if that is meant."
        )
    # Plain numbers were checked when the model was made.
    if any(isinstance(own, str) or callable(own) for own in (economics.years_lost, *economics.disability.values())):
        for label in _of_parameters_alone(ledger.spec):
            values = batch.each(partial(_value, ledger.spec, label))
            most = np.inf if label == _YEARS_LOST else 1
            if (outside := values[(values < 0) | (values > most)]).size:
                warn(f"The value of {label} is {outside[0]:g} in some member, where it should be from 0 to {most:g}.")


def _values(spec: Spec, t: Array, state: Values, values: Values, past: Values) -> dict[str, Array]:
    terms = spec.economic_terms(t, state, spec.values_at(t, values), past)
    assert terms is not None
    weights = {f"the disability weight of {name!r}": weight for name, weight in terms.disability.items()}
    return weights if terms.years_lost is None else weights | {_YEARS_LOST: terms.years_lost}


@lru_cache(maxsize=64)
def _of_parameters_alone(spec: Spec) -> tuple[str, ...]:
    """The others are known only in a run."""

    def reads_the_state(label: str) -> bool:
        _, state, _, past = inputs_used(lambda *probe: _values(spec, *probe)[label], *spec.probe())
        return any(jax.tree.leaves((state, past)))

    return tuple(label for label in jax.eval_shape(partial(_values, spec), *spec.probe()) if not reads_the_state(label))


@partial(jax.jit, static_argnums=(0, 1))
def _value(spec: Spec, label: str, values: Values) -> Array:
    t, state, _, past = spec.probe()
    return _values(spec, t, state, values, past)[label]
