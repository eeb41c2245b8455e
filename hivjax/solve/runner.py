"""Running one request on a given grid."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.model.kernels import Window
from hivjax.model.values import Array, Values, constants, evaluate
from hivjax.solve.grid import Pace
from hivjax.solve.integrate import Run, integrate
from hivjax.solve.layout import each_member
from hivjax.solve.plan import Frame, Plan, Request, prepare
from hivjax.solve.reach import Reach
from hivjax.solve.tiles import Progress, Tiling, run_tiles, trace_tiles

MOST_STEPS = 20_000_000
_MOST_COHORT_WORK = 2e10  # steps times cohorts; beyond this a run takes hours


def fits_cache(request: Request) -> int:
    """How many members' working arrays fit a core's cache."""
    spec = request.spec
    if spec.ages:
        return 1
    if any(isinstance(k, Window) and not r.running_step for k, r in zip(spec.kernels, request.reach.kernels)):
        return 8
    rows = sum(map(math.prod, spec.shapes.values()))
    return max(1, min(64, 2 ** int(math.log2(max(1, 1024 // rows)))))


def checked_nodes(request: Request, pace: Pace) -> np.ndarray:
    steps = pace.steps + request.breakpoints_within(request.span)
    window = min(1.0, max((a.max_age for a in request.spec.ages.values()), default=0) / max(request.span, 1e-30))
    if steps > MOST_STEPS or steps**2 * window > _MOST_COHORT_WORK:
        raise InputError(
            f"This run needs {steps:.3g} steps, which is too many. "
            "Use a longer step or pulse period, or a shorter span of time."
        )
    return pace.nodes(request.outputs)


def stepped_nodes(request: Request, dt: float) -> np.ndarray:
    """Nodes at most `dt` apart. A somewhat shorter step is used if it lets running integrals serve a window."""
    step = min([dt, *(k.running_step for k in request.reach.kernels if k.running_step >= dt / 8)])
    return checked_nodes(request, Pace.uniform(request.span, step))


@dataclass(frozen=True)
class Runner:
    """Every run of one call uses the same tile size, and so the same compiled code."""

    request: Request
    tiling: Tiling

    @classmethod
    def of(cls, request: Request, batch: Batch) -> "Runner":
        return cls(request, Tiling.of(batch.size, fits_cache(request), request.bytes_per_member))

    def run(self, batch: Batch, nodes: np.ndarray, refinement: int = 1, progress: Progress | None = None) -> Run:
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=False, refinement=refinement)
        return run_tiles(integrate, plan, batch, frame, self.tiling, progress)

    def survey(self, batch: Batch, nodes: np.ndarray, last_nodes: np.ndarray) -> Run:
        """A run whose records are the summed error estimates, at the nodes with the indices `last_nodes`."""
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=False)
        frame.slots[: len(nodes)] = np.searchsorted(last_nodes, np.arange(len(nodes)))
        return run_tiles(integrate, plan, batch, frame._replace(surveying=np.True_), self.tiling)

    def trace(self, batch: Batch, nodes: np.ndarray) -> tuple[Run, Array]:
        """A differentiable run, and which members' values were within the ranges that it was sized for."""
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=True)
        static = (plan, self.request.reach)
        shared = [
            name for name, v in batch.values.items() if name not in batch.varying and isinstance(v, jax.core.Tracer)
        ]
        if batch.size > 1 and shared:
            batch = _shield(static, self.tiling.width, batch, shared, frame)
            plan, frame = prepare(self.request, nodes, batch.varying, differentiable=True)
        return trace_tiles(integrate_checked, (plan, self.request.reach), batch, frame, self.tiling.width)


def integrate_checked(static: tuple[Plan, Reach], values: Values, frame: Frame) -> tuple[Run, Array]:
    """`integrate`, with NaN for members whose values could not be checked beforehand and are out of range."""
    plan, reach = static

    def is_valid(member: Values) -> Array:
        p, slack = constants(member), 1e-6
        checks = [plan.spec.in_range(member)]
        for kernel, extent in zip(plan.spec.kernels, reach.kernels):
            edges = jnp.stack([evaluate(edge, p) for edge in kernel.edges])
            checks += [edges.min() >= extent.shortest * (1 - slack), edges.max() <= extent.longest * (1 + slack)]
            if isinstance(kernel, Window):
                width = edges[1] - edges[0]
                checks += [width <= extent.widest * (1 + slack), width >= extent.running_step * (1 - slack)]
        for pulse, period in zip(plan.spec.pulses.values(), reach.periods):
            if pulse.every is not None:
                checks.append(evaluate(pulse.every, p) >= period * (1 - slack))
        return jnp.all(jnp.stack(checks))

    run = integrate(plan, values, frame)
    valid = jnp.broadcast_to(each_member(is_valid, jax.lax.stop_gradient(values)), run.error.shape)
    mask = jnp.where(valid, 1, jnp.nan).astype(run.records.dtype)
    return run._replace(records=run.records * mask[None, None], profiles=run.profiles * mask[None, None, None]), valid


def _shield(static: tuple[Plan, Reach], tile: int, batch: Batch, shared: list[str], frame: Frame) -> Batch:
    """Give each member its own copy of the `shared` values, with no derivative for members that overflow.

    Otherwise one member's NaN would reach every other through the gradient of a value that they share.
    """

    @jax.custom_jvp
    def copies(values: Values) -> Values:
        return {name: jnp.broadcast_to(values[name], (batch.size, *values[name].shape)) for name in shared}

    @partial(copies.defjvp, symbolic_zeros=True)
    def copies_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
        frozen = Batch(jax.lax.stop_gradient(primals[0]), batch.varying)
        run, valid = trace_tiles(integrate_checked, static, frozen, frame, tile)
        finite = valid & jnp.isfinite(run.error)
        spread, masked = copies(primals[0]), {}
        for name, copy in spread.items():
            tangent = tangents[0][name]
            is_zero = isinstance(tangent, jax.custom_derivatives.SymbolicZero)
            keep = finite.reshape(-1, *[1] * (copy.ndim - 1))
            masked[name] = jnp.zeros_like(copy) if is_zero else jnp.where(keep, tangent[None], 0)
        return spread, masked

    return Batch({**batch.values, **copies(dict(batch.values))}, (*batch.varying, *shared))
