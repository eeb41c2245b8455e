"""How short and how long a batch's delays and pulse periods can be. This sizes the buffers before a run."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.model.kernels import Kernel, Points, Uniform, Varying, Window
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import depends_on, is_zero
from hivjax.model.values import Value, constants
from hivjax.numerics.arrays import concrete

_UNDECLARED_RANGE = 8  # a traced window or period with no declared bound may differ this much from its default


@dataclass(frozen=True)
class KernelReach:
    shortest: float
    longest: float
    widest: float  # of a window; 0 for point masses
    running_step: float  # the longest step at which running integrals can serve it; 0 if they cannot
    farthest: float = 0.0  # the user's `longest` of a delay that varies. `longest` here is of fixed lags, and so 0
    first_tap: float = 0.0  # the shortest lag at which its chain looks into the past, if it has one


@dataclass(frozen=True)
class Reach:
    kernels: tuple[KernelReach, ...]
    periods: tuple[float, ...]  # the shortest period of each pulse; infinite for listed times
    history_jumps: bool


def measure(spec: Spec, batch: Batch) -> Reach:
    """Use the values where they are known, and the declared ranges where they are being traced."""
    known, unknown = _split(spec, batch)
    periods = []
    for name, pulse in spec.pulses.items():
        if pulse.every is None:
            periods.append(math.inf)
            continue
        period, _, is_known = _extent(spec, known, unknown, pulse.every)
        if not is_known and not period > 0:
            period = known.evaluate(pulse.every).min() / _UNDECLARED_RANGE
        if not period > 0:
            raise InputError(f"The period of pulse {name!r}{_named(pulse.every)} is {period:g}. It must be positive.")
        periods.append(float(period))
    if spec.is_fractional and (least := known.each(spec.order).min()) <= 0:
        raise InputError(f"The fractional order is {least:g}. It must be above 0.")
    jumps = bool(spec.history) or any(name.endswith(".history") for name in batch.values)
    return Reach(tuple(_kernel_reach(spec, known, unknown, k) for k in spec.kernels), tuple(periods), jumps)


def nominal(spec: Spec, batch: Batch) -> Batch:
    """`batch` with defaults in place of the values that are being traced."""
    return _split(spec, batch)[0]


def _split(spec: Spec, batch: Batch) -> tuple[Batch, frozenset[str]]:
    values = {name: concrete(value) for name, value in batch.values.items()}
    unknown = frozenset(name for name, value in values.items() if value is None)
    known = {n: spec.defaults[n] if v is None else v for n, v in values.items() if v is not None or n in spec.defaults}
    return Batch(known, tuple(name for name in batch.varying if name not in unknown)), unknown


def _named(value: Value) -> str:
    return f" (parameter {value!r})" if isinstance(value, str) else ""


def _extent(spec: Spec, known: Batch, unknown: frozenset[str], value: Value) -> tuple[float, float, bool]:
    """The least and greatest of `value`, at the corners of the traced parameters' ranges, and if it is known."""
    free = sorted(depends_on(spec, value) & unknown)
    ranges = [(spec.parameters[name].min, spec.parameters[name].max) for name in free]
    if len(free) > 6:
        return -math.inf, math.inf, False
    found = []
    for corner in itertools.product(*ranges):
        moved = {name: np.full(spec.defaults[name].shape, at) for name, at in zip(free, corner)}
        found.append(Batch({**known.values, **moved}, known.varying).evaluate(value))
    values = np.concatenate(found)
    if free and np.isnan(values).any():
        return -math.inf, math.inf, False
    return float(values.min()), float(values.max()), not free


def _kernel_reach(spec: Spec, known: Batch, unknown: frozenset[str], kernel: Kernel) -> KernelReach:
    name = next(name for name, delay in spec.delays.items() if delay.kernel == kernel)
    if isinstance(kernel, Varying):
        farthest = math.inf if kernel.longest is None else _extent(spec, known, unknown, kernel.longest)[1]
        return KernelReach(shortest=0.0, longest=0.0, widest=0.0, running_step=0.0, farthest=farthest)
    extents = [_extent(spec, known, unknown, edge) for edge in kernel.edges]
    for edge, (least, _, is_known) in zip(kernel.edges, extents):
        if is_known and not least >= 0:
            raise InputError(f"Delay {name!r}{_named(edge)} is {least:g}. A delay cannot be negative.")
    shortest = max(0.0, min(e[0] for e in extents))
    longest = max(e[1] for e in extents)
    plain = isinstance(kernel, Points) and kernel.weights == (1.0,) or isinstance(kernel, Uniform)
    if not unknown and not plain and not known.each(lambda values: kernel.is_valid(constants(values))).all():
        raise InputError(
            f"The kernel of delay {name!r} is not a distribution for these values. Its lags must rise, its weights "
            "must not be negative or all zero, and a gamma shape and scale must be positive."
        )
    if not isinstance(kernel, Window):
        return KernelReach(shortest, longest, 0.0, 0.0)
    (lo_least, lo_most, lo_known), (hi_least, _, hi_known) = extents
    narrowest = hi_least - lo_most
    widest = longest - shortest
    if lo_known and hi_known:
        widths = known.evaluate(kernel.edges[1]) - known.evaluate(kernel.edges[0])
        narrowest = widths.min()
        widest = widths.max()
        if narrowest < 0:
            raise InputError(f"The window of delay {name!r}{_named(kernel.edges[1])} ends before it starts.")
    if math.isinf(widest):
        widest = _UNDECLARED_RANGE * known.evaluate(kernel.edges[1]).max()
    users = [delay.of for delay in spec.delays.values() if delay.kernel == kernel]
    runs = isinstance(kernel, Uniform) and all(
        isinstance(of, str) and not callable(spec.history.get(of)) for of in users
    )
    running_step = narrowest if is_zero(kernel.edges[0]) else min(lo_least, narrowest)
    return KernelReach(shortest, longest, float(widest), max(0.0, float(running_step)) if runs else 0.0)
