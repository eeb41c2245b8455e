"""The entry point for simulation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError, require_known, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, resolve
from hivjax.model.spec import Spec
from hivjax.model.values import Array, as_numbers, concrete, is_traced
from hivjax.solve import control, reach
from hivjax.solve.integrate import Run
from hivjax.solve.memory import require_memory
from hivjax.solve.plan import Request
from hivjax.solve.runner import Runner, stepped_nodes
from hivjax.solve.solution import INACCURATE, INVALID, NEGATIVE, OK, OVERFLOW, Solution
from hivjax.solve.system import record_rows
from hivjax.solve.tiles import Progress

DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-4}
_TIGHTEST_RTOL = {"float64": 1e-11, "float32": 1e-5}
COARSE_STEP_ERROR = 1e-3  # with a fixed step and no `rtol`, a larger error estimate flags the member


def simulate(
    model: Model,
    params: Mapping[str, Any] | None = None,
    times: Any = None,
    *,
    t0: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    initial: Mapping[str, Any] | None = None,
    history: Mapping[str, Any] | None = None,
    outputs: Sequence[str] | None = None,
    ages: Any = None,
    dtype: Any = None,
    progress: Progress | None = None,
) -> Solution:
    """Solve the model for one set of parameters, or for an ensemble when some of them are arrays.

    Args:
        params: values that replace the model's. An array gives one value for each member.
        times: the output times, as a list or NumPy array. At a pulse, the value is the one after it.
        t0: the time of the initial state; by default the model's start.
        dt: the largest step. Without it the steps are chosen to meet `rtol`; under a JAX transformation the
            model's default step is used, unless `rtol` is given.
        rtol: the error allowed, relative to each compartment's largest value; 1e-6 by default.
        initial, history: values by compartment that replace the model's. A history may be a function of time.
        outputs: the names to record; by default the compartments and the declared outputs.
        ages: the ages at which to record the profiles of age-structured compartments.
        dtype: "float32" for GPUs.
        progress: called with the members done and the members in all.

    A member that fails is flagged in `ok` and `status`, with one warning for the call, and spoils no other.

    >>> sol = hj.simulate(hj.load_model("vertical_delay"), {"tau": [7.31, 14.0]}, times=[100])
    >>> sol["I"].round()
    array([[44058.],
           [35711.]])
    """
    spec, batch = resolve(model, params, initial=initial, history=history)
    job = Job.of(spec, batch, times, t0=t0, dt=dt, rtol=rtol, outputs=outputs, ages=ages, dtype=dtype)
    solution = job.solve(batch, progress)
    if concrete(solution.error) is not None and solution.message:
        warn(solution.message)
    return solution


@dataclass(frozen=True, eq=False)
class Job:
    """A checked request, ready to be solved for a batch."""

    request: Request
    times: np.ndarray
    order: np.ndarray | slice  # from the request's sorted, distinct times to `times`
    names: tuple[str, ...]
    dt: float | None
    rtol: float | None

    @classmethod
    def of(
        cls,
        spec: Spec,
        batch: Batch,
        times: Any,
        *,
        t0: float | None = None,
        dt: float | None = None,
        rtol: float | None = None,
        outputs: Sequence[str] | None = None,
        ages: Any = None,
        dtype: Any = None,
    ) -> "Job":
        start = spec.start if t0 is None else _number("t0", t0)
        times = output_times(spec, times, start)
        distinct, order = np.unique(times - start, return_inverse=True)
        precision = _precision(dtype)
        if dt is not None and not _number("dt", dt) > 0:
            raise InputError(f"dt must be positive, not {dt}.")
        if rtol is not None and not _TIGHTEST_RTOL[precision] <= _number("rtol", rtol) < 1:
            raise InputError(f"rtol must be from {_TIGHTEST_RTOL[precision]:g} to below 1 in {precision}, not {rtol}.")
        names = (
            [*spec.initial, *spec.outputs] if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        )
        for name in names:
            require_known("output", name, spec.output_shapes)
        record = tuple(dict.fromkeys(name for name in names if name not in spec.initial))
        request = Request(spec, reach.measure(spec, batch), start, distinct, record, precision, _ages(spec, ages))
        in_order = len(distinct) == len(times) and (np.diff(times) > 0).all()
        step, tolerance = (None if value is None else float(value) for value in (dt, rtol))
        return cls(
            request, times, slice(len(times)) if in_order else order, tuple(dict.fromkeys(names)), step, tolerance
        )

    def _key(self) -> tuple:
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
        """Jobs that shape their results alike share compiled code."""
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Job) and self._key() == other._key()

    @property
    def tolerance(self) -> float:
        return self.rtol or DEFAULT_RTOL[self.request.dtype]

    def solve(self, batch: Batch, progress: Progress | None = None) -> Solution:
        """Solve without warning about failed members."""
        request = self.request
        require_memory(batch.size * request.bytes_per_member)
        runner, valid, limit = Runner.of(request, batch), True, self.rtol or COARSE_STEP_ERROR
        if batch.traced:
            nodes = self.fixed_nodes(batch)
            run, valid = runner.trace(batch, nodes)
            steps, limit = len(nodes) - 1, limit if self.dt else max(limit, COARSE_STEP_ERROR)
        elif self.dt is not None or request.span == 0:
            nodes = stepped_nodes(request, self.dt or 1.0)
            run, steps = runner.run(batch, nodes, progress=progress), len(nodes) - 1
        else:
            # The measured error does not cover profiles, or outputs that read the ages, so these keep every cohort.
            reads_ages = len(request.ages) or request.spec.outputs_of_age & set(request.record)
            runner = replace(runner, request=replace(request, merges=bool(request.spec.ages and not reads_ages)))
            run, steps = control.solve_to(runner, batch, self.tolerance, progress)
            limit = self.tolerance

        def fetch(name: str) -> Array:
            require_known("output", name, request.spec.output_shapes)
            record = () if name in request.spec.initial else (name,)
            again = replace(self, request=replace(request, record=record), names=(name,)).solve(batch)
            if concrete(again.error) is not None and np.any(concrete(ok & ~again.ok)):
                warn(f"For output {name!r}: {again.message}")
            return again[name]

        solution = self.solution(run, valid, limit, steps, bool(batch.varying), fetch)
        ok = solution.ok  # `fetch` must not hold the solution, or its memory would wait for the cycle collector
        return solution

    def fixed_nodes(self, batch: Batch, tuned: bool = False) -> np.ndarray:
        """The grid for a differentiable run. With `tuned`, the model's default step is not used."""
        request, spec = self.request, self.request.spec
        step = self.dt or (None if self.rtol or tuned else spec.step) or (1.0 if request.span == 0 else None)
        if step is not None:
            return stepped_nodes(request, step)
        if spec.holds_tracers:
            raise InputError("This model closes over traced values, so its step cannot be tuned. Pass dt.")
        return control.nodes_for_derivatives(request, reach.nominal(spec, batch), self.tolerance)

    def solution(
        self,
        run: Run,
        valid: Array,
        limit: float,
        steps: int,
        batched: bool,
        fetch: Callable[[str], Array] | None = None,
    ) -> Solution:
        request = self.request
        xp: Any = jnp if isinstance(run.error, jax.Array) else np

        def members_first(array: Array) -> Array:
            return xp.moveaxis(array, -1, 0) if batched else array[..., 0][()]

        rows, values = record_rows(request.spec, request.record), {}
        for name in self.names:
            block = run.records[:, rows.spans[name]][self.order]
            values[name] = members_first(block.reshape(len(self.times), *rows.shapes[name], -1))
        aged = enumerate(request.spec.ages if len(request.ages) else ())
        profiles = {name: members_first(run.profiles[:, i][self.order]) for i, name in aged}
        failed = xp.isfinite(run.failed_at)
        code = xp.where(run.error > limit, INACCURATE, xp.where(failed, NEGATIVE, OK))
        code = xp.where(valid, xp.where(xp.isfinite(run.error), code, OVERFLOW), INVALID)
        diagnostics = (code, xp.where(failed, request.t0 + run.failed_at, xp.nan), run.error)
        code, failed_at, error = (members_first(jax.lax.stop_gradient(d) if xp is jnp else d) for d in diagnostics)
        return Solution(
            self.times, values, profiles, (code, failed_at, error), steps, request.ages, request.spec.time_unit, fetch
        )


def output_times(spec: Spec, times: Any, start: float, count: int = 101) -> np.ndarray:
    """Checked output times; by default `count` of them over the model's horizon."""
    if times is None:
        return start + np.linspace(0, spec.horizon, count)
    checked = np.atleast_1d(_known("times", times))
    if checked.ndim != 1 or not checked.size:
        raise InputError(f"times must be a list of one or more numbers, not an array of shape {checked.shape}.")
    if checked.min() < start:
        raise InputError(f"times holds {checked.min():g}, which is before the start at {start:g}. Set t0 or drop it.")
    return checked


def _known(label: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise InputError(f"{label} sets the number of steps, so JAX cannot trace it. Build it with NumPy, not jnp.")
    return as_numbers(label, value)


def _number(label: str, value: Any) -> float:
    number = _known(label, value)
    if number.ndim:
        raise InputError(f"{label} must be one number, not an array.")
    return float(number)


def _precision(dtype: Any) -> str:
    widest = jax.dtypes.canonicalize_dtype(float).name
    name = widest if dtype is None else getattr(dtype, "__name__", str(dtype))
    if name not in ("float32", widest):
        raise InputError(f"dtype must be 'float32' or, with JAX's 64-bit mode on, 'float64'; not {dtype!r}.")
    return name


def _ages(spec: Spec, ages: Any) -> np.ndarray:
    if ages is None:
        return np.zeros(0)
    if not spec.ages:
        raise InputError(f"`ages` was given, but {spec.name!r} has no age-structured compartment.")
    wanted, oldest = np.ravel(_known("ages", ages)), min(age.max_age for age in spec.ages.values())
    if not wanted.size or wanted.min() < 0 or wanted.max() > oldest:
        raise InputError(f"ages must lie between 0 and the model's max_age, {oldest:g}.")
    return wanted
