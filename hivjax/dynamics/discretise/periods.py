"""The first grid for a periodic model: with room for its pulses, delays and switches."""

import math
from collections.abc import Sequence

import numpy as np

from hivjax.dynamics.discretise import turns
from hivjax.dynamics.discretise.grid import Resolution
from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.facts import structure_of
from hivjax.numerics.compiling.caller import Caller
from hivjax.solve.memory import extents

_MOST_PERIODS_BACK = 64
_MEMBERS_TRIED = 8
_SPARE_TURNS = 2  # for a window that is empty in every member that was tried, and open in another
_NUDGE = 1e-7  # the relative change of a parameter that parts two turns


def _room_for_turns(spec: Spec, batch: Batch, callers: list[Caller]) -> int:
    if spec.uses_time and turns.findings(spec).hidden and not spec.switches and not spec.dynamics.discrete:
        warn(f"A switch in time inside {turns.findings(spec).hidden} cannot be located. Declare it in `switches`.")
    if not turns.has_switches(spec):
        return 0
    most = max(int(call(turns.count, spec)) for call in callers)
    if most > turns.MOST_TURNS:
        raise InputError(f"The switches of {spec.name!r} turn more than {turns.MOST_TURNS} times in a period.")
    has_others = batch.traced or batch.size > len(callers)
    return most + _SPARE_TURNS if has_others else most


def periodic_resolution(spec: Spec, batch: Batch) -> tuple[Resolution, np.ndarray]:
    """Also gives each member's period."""
    nominal = extents.nominal(spec, batch)
    periods = np.max(np.broadcast_arrays(*map(nominal.evaluate, periodicity.periods(spec))), axis=0)
    longest = max((k.longest for k in extents.measure(spec, nominal).kernels), default=0.0)
    members = nominal.sample(_MEMBERS_TRIED).tolist() if periods.min() > 0 else []
    callers = [Caller(nominal.take(member).values, eager=True) for member in members]
    resolution = Resolution(
        spec,
        structure_of(spec, batch),
        periodic=True,
        pulse_counts=periodicity.pulses_per_period(spec, nominal),
        turns=_room_for_turns(spec, batch, callers) if callers else 0,
        periods_back=min(_MOST_PERIODS_BACK, math.ceil(longest / periods.min())) if callers else 0,
    )
    return resolution, periods


def splitting_turns(spec: Spec, batch: Batch, names: Sequence[str]) -> list[str]:
    """Those of the parameters `names` whose least change parts turns that coincide, in any of a few members."""
    found = []
    for member in batch.sample(_MEMBERS_TRIED).tolist():
        values = batch.take(member).values
        usual = Caller(values, eager=True)(turns.count, spec)
        for name in names:
            # Unequal nudges part the entries of an array from each other too.
            uneven = np.sqrt(1 + np.arange(np.size(values[name]))).reshape(np.shape(values[name]))
            nudge = _NUDGE * uneven * np.where(values[name] == 0, 1, values[name])
            moved = (Caller({**values, name: values[name] + side * nudge}, eager=True) for side in (-1, 1))
            if any(call(turns.count, spec) != usual for call in moved):
                found.append(name)
    return list(dict.fromkeys(found))
