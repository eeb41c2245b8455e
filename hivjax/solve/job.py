"""A checked call: solving it for a batch, and naming the results."""

import pickle
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from hivjax.errors import HivjaxError, InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure.timing import kernel_parameters
from hivjax.model.tracing.versions import up_to_date
from hivjax.numerics.arrays import Array, Numbers, concrete, is_traced
from hivjax.runtime.memory import require_memory
from hivjax.runtime.progress import Progress
from hivjax.solve import arguments
from hivjax.solve.accuracy import methods, policy
from hivjax.solve.accuracy.discretisation import Discretisation
from hivjax.solve.equations.right_side import findings
from hivjax.solve.memory import extents
from hivjax.solve.records import Run, record_rows, running_totals, to_record
from hivjax.solve.request import Accuracy, Request
from hivjax.solve.runner import Runner
from hivjax.solve.solution import Diagnostics, Solution, status_codes
from hivjax.solve.switches import history_steps, meetings

_CHANGED = "a value that the model's functions read has changed since."


@dataclass(frozen=True, eq=False)
class Job:
    """A checked request, ready to be solved for a batch."""

    request: Request
    times: Float[np.ndarray, " times"]
    order: Int[np.ndarray, " times"] | slice  # from the request's sorted, distinct times to `times`
    names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        spec: Spec,
        batch: Batch,
        times: Numbers | None,
        *,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        outputs: Sequence[str] | None = None,
        ages: Numbers | None = None,
        dtype: DTypeLike | None = None,
        method: str = "auto",
        relative: bool = False,
    ) -> "Job":
        """With `relative`, `rtol` holds for each value itself, however far it falls below its compartment's peak."""
        method, dt = policy.method_and_step(spec, method, arguments.step(dt))
        start = spec.start if t0 is None else arguments.number("t0", t0)
        times = arguments.output_times(spec, times, start)
        distinct, first, order = np.unique(times - start, return_index=True, return_inverse=True)
        precision = arguments.precision(dtype)
        accuracy = Accuracy(method=method, dt=dt, rtol=arguments.tolerance(rtol, precision), relative=relative)
        if outputs is None:
            outputs = [*spec.initial, *spec.outputs]
        names = [outputs] if isinstance(outputs, str) else outputs
        wholes = [spec.selected(name)[0] for name in names]
        record = to_record(spec, wholes)
        stepper = policy.steppers(spec, method)[0]
        reach = extents.measure(spec, batch)
        if stepper.discrete_time:
            meetings.require_no_instants(spec)
        may_step = bool(spec.history) and not stepper.discrete_time
        request = Request(
            spec=spec,
            reach=reach,
            t0=start,
            outputs=distinct,
            times=times[first],
            record=record,
            dtype=precision,
            ages=arguments.profile_ages(spec, ages),
            accuracy=accuracy,
            stepper=stepper,
            history=history_steps.room(spec, extents.nominal(spec, batch), start) if may_step else history_steps.Room(),
        )
        hidden = findings(spec, running_totals(spec, record)).hidden
        if hidden and not request.stepper.discrete_time:  # a map has no jump to locate
            warn(
                f"The flows of {spec.name!r} compare or round a changing value inside {hidden}, where a jump cannot "
                "be located. If a rate jumps there, the error may be understated, and derivatives, indices and fits "
                "lack the jump's effect. Write the switch with jnp.where."
            )
        in_order = len(distinct) == len(times) and (np.diff(times) > 0).all()
        selection = slice(len(times)) if in_order else order
        return cls(request=request, times=times, order=selection, names=tuple(dict.fromkeys(names)))

    def keeping_small_values(self, pooled: bool = False) -> "Job":
        """The same with `rtol` held for each value itself. `pooled` is as in `Accuracy`."""
        accuracy = replace(self.request.accuracy, relative=True, pooled=pooled)
        return replace(self, request=replace(self.request, accuracy=accuracy))

    def qualitative(self) -> "Job":
        """The same for a run of which only the kind of course matters."""
        return replace(self, request=replace(self.request, accuracy=replace(self.request.accuracy, qualitative=True)))

    def resumed(self) -> "Job":
        """The same from a `Checkpoint`, so that no pulse or event at its time fires again."""
        return replace(self, request=replace(self.request, resumed=True))

    def _key(self) -> Hashable:
        request = self.request
        return (
            request.spec,
            request.t0,
            request.record,
            request.dtype,
            self.names,
            self.times.tobytes(),
            request.ages.tobytes(),
        )

    def __hash__(self) -> int:
        """A compiled derivative holds a job only to name its results, so accuracy and stepper are not in the key."""
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self._key() == other._key()

    @property
    def _wholes(self) -> tuple[str, ...]:
        return tuple(self.request.spec.selected(name)[0] for name in self.names)

    def solve(self, batch: Batch, progress: Progress | None = None) -> Solution:
        """Solve without warning about failed members."""
        require_memory(batch.size * self.request.bytes_per_member)
        valid: Array | bool = True
        traced = batch.traced
        if traced:
            chosen = self._with_chains(self.discretise(batch), batch)
            run, valid = Runner.of(chosen.request, batch).trace(batch, chosen.nodes)
            steps = len(chosen.nodes) - 1
        else:
            run, steps = methods.solve(self.request, batch, self._wholes, progress)
        solution = self.solution(run, valid, policy.error_limit(self.request, traced), steps, bool(batch.varying))
        solution._fetch = _Rerun(job=self, batch=batch, ok=solution.ok)
        solution._varied = {name: batch.values[name] for name in batch.varying}
        return solution

    def discretise(self, batch: Batch, tuned: bool = False) -> Discretisation:
        """The steps for a differentiable run. With `tuned`, the model's default step is not used."""
        spec = self.request.spec
        nominal = None if spec.holds_tracers else extents.nominal(spec, batch)
        return Discretisation.of(self.request, nominal, self._wholes, traced=not tuned)

    def _with_chains(self, chosen: Discretisation, batch: Batch) -> Discretisation:
        """For a run whose kernels are known, though other values are traced."""
        request = self.request
        traced = {name for name, value in batch.values.items() if is_traced(value)}
        is_known = not request.spec.holds_tracers and not traced & kernel_parameters(request.spec)
        if not is_known or request.accuracy.dt:
            return chosen
        return chosen.with_chains(extents.nominal(request.spec, batch), request.rtol)

    def solution(self, run: Run, valid: Array | bool, limit: float, steps: int, batched: bool) -> Solution:
        """The run by name. A member whose error is above `limit` is flagged."""
        request = self.request
        xp: ModuleType = jnp if isinstance(run.error, jax.Array) else np

        def members_first(array: Array) -> Array:
            return xp.moveaxis(array, -1, 0) if batched else array[..., 0][()]

        rows = record_rows(request.spec, request.record)
        values = {}
        for name in self.names:
            whole, position = request.spec.selected(name)
            block = run.records[:, rows.spans[whole]][self.order].reshape(len(self.times), *rows.shapes[whole], -1)
            values[name] = members_first(block[(slice(None), *position)] if position else block)
        aged = enumerate(request.spec.ages if len(request.ages) else ())
        profiles = {name: members_first(run.profiles[:, i][self.order]) for i, name in aged}
        diagnostics = Diagnostics(
            code=status_codes(run, valid, limit),
            failed_at=xp.where(xp.isfinite(run.failed_at), request.t0 + run.failed_at, xp.nan),
            error=run.error,
        )
        if xp is jnp:
            diagnostics = jax.lax.stop_gradient(diagnostics)
        return Solution(
            t=self.times,
            t0=request.t0,
            values=values,
            profiles=profiles,
            diagnostics=Diagnostics(*map(members_first, diagnostics)),
            steps=steps,
            ages=request.ages,
            time_unit=request.spec.time_unit,
            strata=request.spec.all_strata,
            captions=request.spec.captions,
        )


@dataclass(frozen=True, eq=False)
class _Rerun:
    """Solves again for an output that was not recorded. It must not hold the solution, which would form a cycle."""

    job: Job
    batch: Batch
    ok: Bool[Array, " *members"]

    def __call__(self, name: str) -> Array:
        request = self.job.request
        whole = request.spec.selected(name)[0]
        if up_to_date(request.spec) != request.spec:
            raise _not_recorded(name, _CHANGED)
        record = to_record(request.spec, [whole])
        again = replace(self.job, request=replace(request, record=record), names=(name,)).solve(self.batch)
        if concrete(again.error) is not None and np.any(concrete(self.ok & ~again.ok)):
            warn(f"For output {name!r}: {again.message}")
        return again[name]

    def __deepcopy__(self, memo: dict[int, object]) -> "_Rerun":
        return self

    def __reduce__(self) -> tuple[type["_PickledRerun"], tuple[bytes, str]]:
        """What was recorded can always be pickled and read, even if the model cannot."""
        spec = self.job.request.spec
        try:
            if up_to_date(spec) != spec:
                return _PickledRerun, (b"", _CHANGED)
            return _PickledRerun, (pickle.dumps((self.job, self.batch, self.ok)), "")
        except HivjaxError as error:
            return _PickledRerun, (b"", f"this copy has no model: {error}")


@dataclass(frozen=True, eq=False)
class _PickledRerun:
    packed: bytes
    obstacle: str  # why there is nothing to unpack

    def __call__(self, name: str) -> Array:
        if self.obstacle:
            raise _not_recorded(name, self.obstacle)
        return _Rerun(*pickle.loads(self.packed))(name)


def _not_recorded(name: str, obstacle: str) -> InputError:
    return InputError(f"{name!r} was not recorded, and {obstacle} List it in simulate's `outputs`.")
