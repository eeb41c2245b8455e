"""Which parts of a model read its controls."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hivjax.decide.control.posing.schedules import Target
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values, inputs_used


class Readers(NamedTuple):
    outputs_of_controls: tuple[str, ...]
    in_pulses: tuple[str, ...]  # the controlled parameters that a pulse reads
    in_past: tuple[str, ...]  # and those that a delay or a history reads


@lru_cache(maxsize=32)
def readers(spec: Spec, targets: tuple[Target, ...], outputs: tuple[str, ...]) -> Readers:
    """Only the `outputs` that are listed are looked at."""
    t, state, values, past = spec.probe()
    controlled = {target.parameter: np.ones(target.shape) for target in targets}

    def pulses(levels: Values) -> list[dict[str, Array]]:
        p = spec.values_at(t, {**values, **levels})
        return [spec.jump(pulse, t, state, p) for pulse in spec.pulses.values()]

    def remembered(levels: Values) -> list[Array]:
        now = {**values, **levels}
        signals = [spec.signal(delay, t, state, spec.values_at(t, now)) for delay in spec.delays.values()]
        return signals + [spec.history_at(name, t, now) for name in spec.history]

    def read_by(function: Callable[[Values], object]) -> tuple[str, ...]:
        return tuple(name for name, is_read in inputs_used(function, controlled)[0].items() if is_read)

    def reads_a_control(name: str) -> bool:
        return bool(read_by(lambda levels: spec.observe_at(t, state, {**values, **levels}, past).get(name)))

    computed = [name for name in dict.fromkeys(outputs) if name not in spec.initial]
    return Readers(
        outputs_of_controls=tuple(filter(reads_a_control, computed)),
        in_pulses=read_by(pulses),
        in_past=read_by(remembered),
    )
