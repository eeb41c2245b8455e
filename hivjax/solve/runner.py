"""Running one request on a given grid."""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.errors import InputError
from hivjax.model.batch import Batch
from hivjax.model.kernels import Window
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import NEEDS_HINTS
from hivjax.numerics.layout import each_member
from hivjax.runtime.progress import Progress
from hivjax.runtime.threads import side_by_side
from hivjax.runtime.tiles import run_tiles, trace_tiles
from hivjax.runtime.tiling import FEW_MEMBERS, Tiling
from hivjax.solve.equations.system import is_vectorised
from hivjax.solve.grid import NO_SPAN, StepDensity, halved, map_nodes
from hivjax.solve.loops.integrate import integrate
from hivjax.solve.loops.large_map import VECTOR
from hivjax.solve.memory.delay_buffer import buffer_width
from hivjax.solve.memory.extents import Reach
from hivjax.solve.plan import Frame, Plan, prepare
from hivjax.solve.records import DELAY_OUT_OF_RANGE, LEFT_BEHIND, SLID, Run, is_large_map
from hivjax.solve.request import Control, Request

MOST_STEPS = 20_000_000
_MOST_COHORT_WORK = 2e10  # steps times cohorts; beyond this a run takes hours
_SHORTEST_RUNNING_STEP = 1 / 8  # of `dt`: more steps than this would cost more than the quadrature that they save
_RANGE_SLACK = 1e-6  # a traced delay or period may pass the range that the run was sized for by this rounding
_CACHED_NUMBERS = 1024  # rows times members in a tile whose stages still fit a core's first cache
_STRATIFIED_NUMBERS = 4096  # strata make many small kernels, so their tiles are wider and use the second cache
_VECTOR_TILE = 32  # a narrower tile of strata would not fill the vector instructions of their innermost loops
_WIDEST_TILE = 64
_WORTH_TWO_PROGRAMS = 1024  # members whose run takes long enough to repay compiling a second, cheaper loop
_UNSPLIT_BYTES = 480_000  # XLA splits an operation that touches twice 256 KiB
_QUADRATURE_TILE = 8  # each member reads hundreds of past values in a step


def fits_cache(request: Request) -> int:
    """How many members' working arrays fit a core's cache."""
    spec = request.spec
    if spec.ages:
        return 1
    if is_large_map(spec):
        return VECTOR  # the arrays of more would outgrow the second cache
    kernels = zip(spec.kernels, request.reach.kernels, request.stages)
    if any(isinstance(kernel, Window) and not (reach.running_step or stages) for kernel, reach, stages in kernels):
        return _QUADRATURE_TILE
    rows = sum(map(math.prod, spec.shapes.values()))
    if is_vectorised(spec):
        return _power_of_two(_STRATIFIED_NUMBERS // rows, least=_VECTOR_TILE if rows <= _STRATIFIED_NUMBERS else 1)
    return _power_of_two(_CACHED_NUMBERS // rows, least=1)


def _power_of_two(members: int, least: int) -> int:
    return min(_WIDEST_TILE, 2 ** int(math.log2(max(least, members))))


def checked_nodes(request: Request, density: StepDensity) -> Float[np.ndarray, " nodes"]:
    _require_few_steps(request, density.steps)
    return density.nodes(request.outputs[-1:] if request.interpolates else request.outputs)


def _require_few_steps(request: Request, nodes: float) -> None:
    steps = nodes + request.breakpoints_within(request.span)
    window = min(1.0, max((a.max_age for a in request.spec.ages.values()), default=0) / max(request.span, NO_SPAN))
    if steps > MOST_STEPS or steps**2 * window > _MOST_COHORT_WORK:
        raise InputError(
            f"This run needs {steps:.3g} steps, which is too many. "
            "Use a longer step or pulse period, or a shorter span of time."
        )


def stepped_nodes(request: Request, dt: float) -> Float[np.ndarray, " nodes"]:
    """Nodes at most `dt` apart. A somewhat shorter step is used if it lets running integrals serve a window."""
    if request.stepper.discrete_time:
        _require_few_steps(request, request.span / dt)
        nodes = map_nodes(request.outputs, dt, request.time_scale)
        # An event fires as a step starts. A step of length zero then lets an output show the state after it.
        return np.sort(np.concatenate([nodes, request.outputs])) if request.spec.events else nodes
    step = min([dt, *(k.running_step for k in request.reach.kernels if k.running_step >= dt * _SHORTEST_RUNNING_STEP)])
    _require_few_steps(request, request.span / step)
    return checked_nodes(request, even_density(request, step))


def even_density(request: Request, step: float) -> StepDensity:
    """Steps of this length, but for the shorter ones with which a fractional order starts."""
    is_singular = request.spec.is_fractional and request.span > 0
    return (StepDensity.graded if is_singular else StepDensity.uniform)(request.span, step)


@dataclass(frozen=True)
class Runner:
    """Every run of one call uses the same tile size, and so the same compiled code."""

    request: Request
    tiling: Tiling

    @classmethod
    def of(cls, request: Request, batch: Batch) -> "Runner":
        return cls(request, Tiling.of(batch.size, fits_cache(request), request.bytes_per_member))

    def under(self, control: Control) -> "Runner":
        return replace(self, request=replace(self.request, control=control))

    def run(
        self, batch: Batch, nodes: Float[np.ndarray, " nodes"], refinement: int = 1, progress: Progress | None = None
    ) -> Run:
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=False, refinement=refinement)
        may_leave = plan.adaptive and batch.size > FEW_MEMBERS
        run = run_tiles(integrate, plan, batch, frame._replace(may_leave=np.array(may_leave)), self.tiling, progress)
        if may_leave and (slow := np.flatnonzero(run.ending == LEFT_BEHIND)).size:
            run.put(slow, self.run(batch.take(slow), nodes, refinement))
        return run

    def run_with_halved(self, batch: Batch, nodes: Float[np.ndarray, " nodes"]) -> list[Run]:
        """A run, and one on steps half as long."""
        runs = [partial(self.run, batch, nodes), partial(self.run, batch, halved(nodes), refinement=2)]
        uses_one_core = batch.size <= self.tiling.width and jax.device_count() == 1
        return side_by_side(runs) if uses_one_core else [run() for run in runs]

    def survey(
        self, batch: Batch, nodes: Float[np.ndarray, " nodes"], last_nodes: Int[np.ndarray, " stretches"]
    ) -> Run:
        """A run whose records are the summed error estimates, at the nodes with the indices `last_nodes`."""
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=False)
        frame.slots[: len(nodes)] = np.searchsorted(last_nodes, np.arange(len(nodes)))
        return run_tiles(integrate, plan, batch, frame._replace(surveying=np.array(True)), self.tiling)

    def trace(self, batch: Batch, nodes: Float[np.ndarray, " nodes"]) -> tuple[Run, Bool[Array, " members"]]:
        """A differentiable run, and which members' values were within the ranges that it was sized for."""
        plan, frame = prepare(self.request, nodes, batch.varying, differentiable=True)
        static = (plan, self.request.reach)
        shared = [
            name for name, v in batch.values.items() if name not in batch.varying and isinstance(v, jax.core.Tracer)
        ]
        if batch.size > 1 and shared:
            batch = _shield(static, self.tiling, batch, shared, frame)
            plan, frame = prepare(self.request, nodes, batch.varying, differentiable=True)
        run, valid = self._traced_tiles(plan, frame, batch, float(np.diff(nodes).max(initial=0)))
        if plan.has_switches or plan.spec.varying:
            run = run._replace(records=_without_slopes(run.records, run.ending == SLID))
        return run, valid

    def _traced_tiles(
        self, plan: Plan, frame: Frame, batch: Batch, longest_step: float
    ) -> tuple[Run, Bool[Array, " members"]]:
        """A traced delay may be shorter than a step. It seldom is, so a large batch checks that at run time."""

        def tiles(plan: Plan) -> tuple[Run, Bool[Array, " members"]]:
            tiling = self.tiling._replace(width=_width_on_one_thread(plan, self.tiling.width))
            return trace_tiles(integrate_checked, (plan, self.request.reach), batch, frame, tiling)

        if not plan.overlap or plan.adaptive or batch.size < _WORTH_TWO_PROGRAMS:
            return tiles(plan)

        def shortest_lag(member: Values) -> Array:
            sampled = [kernel for kernel, runs in zip(plan.spec.kernels, plan.running) if not runs]
            return jnp.stack([evaluate(edge, constants(member)) for kernel in sampled for edge in kernel.edges]).min()

        values = {name: v if name in batch.varying else v[None] for name, v in batch.values.items()}
        reaches_in = jnp.any(each_member(shortest_lag, values) < longest_step)
        return jax.lax.cond(reaches_in, partial(tiles, plan), partial(tiles, replace(plan, overlap=False)))


def _width_on_one_thread(plan: Plan, width: int) -> int:
    """Within a user's `jit`, XLA splits a read from a large delay buffer between threads, at a loss."""
    if not NEEDS_HINTS and not plan.adaptive:  # it does not within a loop that is one function
        return width
    narrower = int(_UNSPLIT_BYTES // max(1, 8 * plan.buffer_rows * buffer_width(plan)))
    return min(width, _power_of_two(narrower, least=1)) if narrower >= _VECTOR_TILE else width


@jax.custom_jvp
def _without_slopes(
    records: Float[Array, "slots rows members"], members: Bool[Array, " members"]
) -> Float[Array, "slots rows members"]:
    """`records`, with NaN for the derivatives of these members. Under `jit`, nothing else could warn of them."""
    return records


_without_slopes.defjvps(
    lambda tangent, _, records, members: tangent * jnp.where(members, jnp.nan, 1).astype(tangent.dtype), None
)


def integrate_checked(static: tuple[Plan, Reach], values: Values, frame: Frame) -> tuple[Run, Bool[Array, " members"]]:
    """`integrate`, with NaN for members whose values could not be checked beforehand and are out of range."""
    plan, reach = static

    def is_valid(member: Values) -> Array:
        p = constants(member)
        under = 1 - _RANGE_SLACK
        over = 1 + _RANGE_SLACK
        checks = [plan.spec.in_range(member)]
        for kernel, extent in zip(plan.spec.kernels, reach.kernels):
            if not kernel.edges:  # one that varies is watched during the run
                continue
            edges = jnp.stack([evaluate(edge, p) for edge in kernel.edges])
            checks += [edges.min() >= extent.shortest * under, edges.max() <= extent.longest * over]
            if isinstance(kernel, Window):
                width = edges[1] - edges[0]
                checks += [width <= extent.widest * over, width >= extent.running_step * under]
        for pulse, period in zip(plan.spec.pulses.values(), reach.periods):
            if pulse.every is not None:
                checks.append(evaluate(pulse.every, p) >= period * under)
        return jnp.all(jnp.stack(checks))

    run = integrate(plan, values, frame)
    valid = jnp.broadcast_to(each_member(is_valid, jax.lax.stop_gradient(values)), run.error.shape)
    mask = jnp.where(valid, 1, jnp.nan).astype(run.records.dtype)
    return run._replace(records=run.records * mask[None, None], profiles=run.profiles * mask[None, None, None]), valid


def _shield(static: tuple[Plan, Reach], tiling: Tiling, batch: Batch, shared: list[str], frame: Frame) -> Batch:
    """Give each member its own copy of the `shared` values, with no derivative for members that overflow.

    Otherwise one member's NaN would reach every other through the gradient of a value that they share.
    """

    @jax.custom_jvp
    def copies(values: Values) -> Values:
        return {name: jnp.broadcast_to(values[name], (batch.size, *values[name].shape)) for name in shared}

    @partial(copies.defjvp, symbolic_zeros=True)
    def copies_jvp(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
        frozen = Batch(jax.lax.stop_gradient(primals[0]), batch.varying)
        run, valid = trace_tiles(integrate_checked, static, frozen, frame, tiling)
        finite = valid & jnp.isfinite(run.error) & (run.ending != DELAY_OUT_OF_RANGE)
        spread = copies(primals[0])
        masked = {}
        for name, copy in spread.items():
            tangent = tangents[0][name]
            is_zero = isinstance(tangent, jax.custom_derivatives.SymbolicZero)
            keep = finite.reshape(-1, *[1] * (copy.ndim - 1))
            masked[name] = jnp.zeros_like(copy) if is_zero else jnp.where(keep, tangent[None], 0)
        return spread, masked

    return Batch({**batch.values, **copies(dict(batch.values))}, (*batch.varying, *shared))
