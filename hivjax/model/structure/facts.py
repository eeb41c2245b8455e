"""What kind of model this is. It is worked out once from the flows, and every tool reads it here."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure.age_breaks import age_breaks
from hivjax.model.structure.conserved import Conserved, conserved_among
from hivjax.model.structure.periodicity import require_a_long_run
from hivjax.model.structure.powers import has_powers
from hivjax.model.structure.probing import Prober, sampled_members, stand_in
from hivjax.model.structure.reduced import AgeBreak, Reduced
from hivjax.model.structure.roles import counters_of, flow_roles, has_unfed_rows
from hivjax.model.structure.scaling import is_unchecked, keeps_its_size, lengths_ignore_size, signal_degrees
from hivjax.numerics.arrays import SameNumbers

MOST_DENSE_STATES = 5000  # an analysis then takes minutes and gigabytes
_SPARSE_ANALYSES = (
    "Beyond that, r0, growth_rate, thresholds and disease_free are given for constant or frozen rates in continuous "
    "time, without delays, age structure or derivatives."
)


@dataclass(frozen=True)
class Structure:
    infections: tuple[str, ...] = ()  # the flows by which people become infected
    delayed_copies: tuple[str, ...] = ()  # the flows that repeat those after a delay, as the same people move on
    timed: tuple[str, ...] = ()  # the compartments that people leave after a delay
    counters: tuple[str, ...] = ()  # the compartments that no one leaves and nothing reads
    scale_free: bool = False  # whether flows are in proportion to the population, which is free to grow or shrink
    degrees: tuple[float, ...] = ()  # the power of such a population's size that each delayed signal goes with
    conserved: Conserved = Conserved()
    conserved_without_infection: Conserved = Conserved()
    age_breaks: tuple[AgeBreak, ...] = ()
    unchecked: bool = False  # whether only the infection keeps the population from growing or shrinking for ever
    linear: bool = False  # whether only the infected are modelled, and in proportion: no endemic state is then isolated
    has_powers: bool = False  # whether a flow takes a power or a logarithm of the state
    has_unfed_rows: bool = False  # whether something can stay absent beside the infection, as an immune response can


def require_few_states(spec: Spec, reason: str = _SPARSE_ANALYSES) -> None:
    states = Reduced(spec).totals.size
    if states > MOST_DENSE_STATES:
        raise InputError(
            f"{spec.name!r} has {states:,} states, and this analysis takes at most {MOST_DENSE_STATES:,}, "
            f"because it needs dense matrices. {reason}"
        )


def structure_of(spec: Spec, batch: Batch, with_conserved: bool = True) -> Structure:
    """What is conserved takes a dense matrix to find, and is wanted only by analyses that use others."""
    require_a_long_run(spec)
    if with_conserved:
        require_few_states(spec)
    with np.errstate(all="ignore"):
        return _structure(spec, SameNumbers(sampled_members(spec, batch)), with_conserved)


@lru_cache(maxsize=256)
def _structure(spec: Spec, members: SameNumbers, with_conserved: bool) -> Structure:
    prober = Prober(spec, members.values)
    random = np.random.default_rng(0)
    # Which flow copies which does not depend on a rate happening to be zero.
    nonzero = {
        name: value if np.any(value) or name not in spec.parameters else stand_in(spec, name, random)
        for name, value in members.values[0].items()
    }
    generic = Prober(spec, [nonzero])
    infections, delayed_copies, timed = flow_roles(generic)
    counters = counters_of(spec)
    counted = ~prober.reduced.mask(counters)
    healthy = counted & ~prober.infected
    degrees = signal_degrees(prober) if generic.reads_the_uninfected(infections) else None
    conserved = conserved_among(prober, counted) if with_conserved else Conserved()
    scale_free = degrees is not None and not keeps_its_size(prober, counted) and lengths_ignore_size(prober)
    return Structure(
        infections=infections,
        delayed_copies=delayed_copies,
        timed=timed,
        counters=counters,
        scale_free=scale_free,
        degrees=degrees if scale_free and degrees else (0.0,) * len(spec.delays),
        conserved=Conserved() if scale_free else conserved,
        conserved_without_infection=conserved_among(prober, healthy)
        if with_conserved and not scale_free
        else Conserved(),
        age_breaks=age_breaks(spec, nonzero),
        unchecked=not scale_free and is_unchecked(prober, healthy),
        linear=set(spec.infected) == set(spec.initial) and signal_degrees(prober) is not None,
        has_powers=has_powers(spec),
        has_unfed_rows=with_conserved and has_unfed_rows(prober, infections, counted),
    )
