"""What each flow and compartment is for: infections, their delayed copies, delayed exits and counters."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from hivjax.model.spec import Spec
from hivjax.model.structure.probing import (
    IDENTITY,
    SPARE_PROBES,
    Probe,
    Prober,
)
from hivjax.model.values import Names, call_with
from hivjax.numerics.arrays import Array, Values, inputs_used
from hivjax.numerics.linear import attainable

_MOST_FILLINGS = 32  # a longer chain of compartments is taken to have an unfed one, which only costs a search
_RARE = 1e-12  # a share of the usual size at which a flow is linear, to far better than `IDENTITY`


@lru_cache(maxsize=256)
def counters_of(spec: Spec) -> tuple[str, ...]:
    def everything(t: Array, state: Values, values: Values, past: Values) -> list:
        p = spec.values_at(t, values)
        seen: list = [flow.rate for flow in spec.rates(t, state, p, past).values()]
        seen += [spec.signal(delay, t, state, p) for delay in spec.delays.values()] + spec.lengths(t, state, p)
        for pulse in spec.pulses.values():
            seen += [dict(call_with(pulse.set, t, Names("compartment", state), p))]
        return seen

    if len(spec.initial) == 1:
        return ()
    read = inputs_used(everything, *spec.probe())[1]
    left = {route.source for route in spec.routes.values()}
    # With delays, an infected class that nothing reads may be emptied by a negative term.
    kept = left | set(spec.infected if spec.delays or len(spec.infected) == 1 else ())
    counters = tuple(name for name in spec.shapes if not read[name] and name not in kept)
    return counters if len(counters) < len(spec.initial) and not set(spec.infected or [""]) <= set(counters) else ()


def has_unfed_rows(prober: Prober, infections: Sequence[str], counted: np.ndarray) -> bool:
    """Whether any of the rows `counted` stays empty where there are only the infected and those at risk."""
    reduced = prober.reduced
    present = prober.infected | reduced.mask(prober.spec.routes[name].source for name in infections)
    for _ in range(_MOST_FILLINGS):
        if present[counted].all():
            return False
        probes = [prober.at(prober.state(present), member) for member in range(len(prober.callers))]
        is_fed = np.all([probe.turnover + np.abs(probe.jumps).sum(0) > 0 for probe in probes], axis=0)
        filled = present | reduced.rows_of(is_fed)
        if (filled == present).all():
            break
        present = filled
    return True


@lru_cache(maxsize=1024)
def _parameters_read(spec: Spec, flow: str) -> frozenset[str]:
    def rate(t: Array, state: Values, values: Values) -> Array:
        p = spec.values_at(t, values)
        past = {name: spec.signal(delay, t, state, p) for name, delay in spec.delays.items()}
        # Only the delays that this flow reads are live in the trace.
        return spec.rates(t, state, p, past)[flow].rate

    return frozenset(name for name, used in inputs_used(rate, *spec.probe()[:3])[2].items() if used)


def flow_roles(prober: Prober) -> tuple[tuple[str, ...], tuple[str, ...], tuple[str, ...]]:
    """The infections, their delayed copies, and the compartments with a delayed exit."""
    spec = prober.spec
    routes = prober.spec.routes
    marked = [name for name, route in routes.items() if route.new_infection]
    probes = [prober.at(prober.state()) for _ in range(len(marked) + SPARE_PROBES if spec.delays else 0)]
    exits = {}  # flow -> the compartment that it empties after a delay
    for name, route in routes.items():
        delayed = np.array([probe.delayed(name) for probe in probes])
        emptied = route.source if (delayed > 0).any() else route.target if (delayed < 0).any() else None
        if emptied in spec.infected or (emptied is not None and name not in marked):
            exits[name] = emptied
    infections = [name for name in marked if name not in exits and routes[name].target in spec.infected]
    is_linear = bool(exits) and not prober.reads_the_uninfected(infections)

    def copies_an_infection(name: str) -> bool:
        if name in marked:
            return True
        if exits[name] not in spec.infected or not any(
            _is_copy(delayed, infections, probes) for delayed in _delayed_parts(prober, name, probes)
        ):
            return False
        # Where infection is linear, any delayed term is in proportion to it. A copy shares a parameter with it.
        shared = frozenset().union(*(_parameters_read(spec, flow) for flow in infections)) if is_linear else None
        return not shared or bool(shared & _parameters_read(spec, name))

    delayed_copies = [name for name in exits if copies_an_infection(name)]
    if not infections:  # only the end of a latent period is marked
        infections = [name for name in marked if routes[name].target in spec.infected]
        delayed_copies = []
    timed = [name for name in spec.shapes if name in exits.values()]
    return tuple(infections), tuple(delayed_copies), tuple(timed)


def _delayed_parts(prober: Prober, name: str, probes: Sequence[Probe]) -> Iterator[np.ndarray]:
    """A flow's delayed part at each probe, in each of the ways in which it may show itself as a copy.

    If a lag follows the state, so do the chance of surviving it and the factor 1 - tau'. The present is then held
    while the past varies. That factor may read the past too, which has no effect once the past is small.
    """
    yield np.array([probe.delayed(name) for probe in probes])
    if prober.spec.varying:
        present = prober.state() * np.where(prober.infected, _RARE, 1)
        for share in (1, _RARE):
            yield np.array([prober.delayed_parts(present, share * probe.signal)[name] for probe in probes])


def _is_copy(delayed: np.ndarray, infections: Sequence[str], probes: Sequence[Probe]) -> bool:
    """Whether each entry of a flow's `delayed` part is a fixed combination of the infections."""
    if not delayed.any():
        return False
    sources = [np.array([probe.rate(flow) for probe in probes]) for flow in infections]
    if not sources or not np.isfinite(delayed).all() or not all(np.isfinite(rates).all() for rates in sources):
        return False
    for entry, wanted in enumerate(delayed.T):
        basis = np.array([rates[:, entry] if rates.shape == delayed.shape else rates.sum(1) for rates in sources]).T
        basis = basis / (np.abs(basis).max(0) + np.finfo(float).tiny)
        missed = basis @ np.linalg.lstsq(basis, wanted)[0] - wanted
        if np.abs(missed).max() > attainable(IDENTITY) * np.abs(wanted).max():
            return False
    return True
