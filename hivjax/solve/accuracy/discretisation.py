"""A solve whose steps are settled beforehand, so that JAX can differentiate it inside a larger program.

Fits, sensitivities and controls use only this, and so work with every stepper:

    solver, frame = job.discretise(batch).solver(batch.varying)   # `solver` is static, `frame` holds run-time numbers
    run, valid = solver.run(values, frame)                         # inside the traced function, for one tile
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.batch import Batch
from hivjax.model.entries import assigned, is_entry
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import Rows, bucket, each_member
from hivjax.solve import records
from hivjax.solve.accuracy import error_control, kernel_sums, methods, policy, step_size
from hivjax.solve.grid import NO_SPAN, StepDensity, halved
from hivjax.solve.memory.extents import Reach
from hivjax.solve.plan import Frame, Plan, prepare
from hivjax.solve.records import Run, record_rows
from hivjax.solve.request import Control, Request
from hivjax.solve.runner import Runner, checked_nodes, fits_cache, integrate_checked, stepped_nodes
from hivjax.solve.schedules import Schedule
from hivjax.solve.solution import status_codes

_SUMMED_ERRORS = 10  # two runs may differ by this many times one step's tolerance
_ROUGHEST = 1e-4  # a step's tolerance, beyond which the summed error estimates would flag the run
_TIGHTER = 32  # a tolerance this much smaller about doubles the steps, which the spare passes allow
_SPARE_PASSES = 8  # other values than the pilot's may need this many times its steps; unused ones cost little
_STAGES_IN_A_STEP = 1.0  # of a chain. The stepper is stable up to three times as many, but less accurate
_MOST_PARTS = 16  # into which a chain may cut the steps, and still be much faster than quadrature
# A pilot is moved off a steady state by these shares of each initial value, and of the largest.
_OWN_DISPLACEMENT = 0.02
_COMMON_DISPLACEMENT = 1e-3


@dataclass(frozen=True)
class Solver:
    """The compiled-in part of a differentiable solve."""

    plan: Plan
    reach: Reach

    @property
    def rows(self) -> Rows:
        """Where each compartment and output is in `Run.records`."""
        return record_rows(self.plan.spec, self.plan.record)

    def row(self, name: str) -> int:
        """Where an output that is one number, such as `I[high, 1]`, is in `Run.records`."""
        whole, position = self.plan.spec.selected(name)
        return int(np.arange(self.rows.size)[self.rows.spans[whole]].reshape(self.rows.shapes[whole])[position])

    def run(self, values: Values, frame: Frame) -> tuple[Run, Bool[Array, " members"]]:
        """One tile's run, and which members' values were in range. `values` may name entries, as `partners[high]`."""
        if entries := {name: value for name, value in values.items() if is_entry(self.plan.spec, name)}:
            wholes = {name: value for name, value in values.items() if name not in entries}
            changed = each_member(partial(assigned, self.plan.spec), wholes, entries)
            values = wholes | {split(name)[0]: changed[split(name)[0]] for name in entries}
        return integrate_checked((self.plan, self.reach), values, frame)

    def status(self, run: Run, valid: Bool[Array, " members"], error_limit: float) -> Int[Array, " members"]:
        """Each member's status code, which is `OK` only where its values and derivatives can be trusted."""
        return status_codes(run, valid, error_limit)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The stepper and the steps of a differentiable solve."""

    request: Request
    nodes: Float[np.ndarray, " nodes"]

    @classmethod
    def of(cls, request: Request, nominal: Batch | None, watched: tuple[str, ...], traced: bool) -> "Discretisation":
        """The policy's choice at the `nominal` values, with a margin. Without such values, the steps adapt."""
        if (step := policy.fixed_step(request, traced)) is not None:
            nodes = stepped_nodes(request, step)
            return cls._piloted(request, nominal, math.inf, nodes) if request.cuts_steps else cls(request, nodes)
        relative = request.accuracy.relative
        if relative and nominal is not None:
            run = methods.solve_to(request, nominal, None)
            relative = bool(methods.needs_relative_control(request, run, watched).any())
        tolerance = policy.step_tolerance(request)
        candidates = [replace(request, stepper=s) for s in policy.steppers(request.spec, request.accuracy.method)]
        if nominal is not None and policy.shares_grid(request, relative):
            has_choice = len(candidates) > 1
            nodes, is_accurate = _grid(request, nominal, policy.trial_step_limit(request) if has_choice else math.inf)
            if is_accurate or not has_choice:
                return cls(request, nodes)
            stiff = cls._piloted(candidates[-1], nominal, tolerance)
            return stiff if stiff._is_brief else cls(request, _grid(request, nominal, math.inf)[0])
        found = []
        for candidate in candidates:
            found.append(cls._piloted(candidate, nominal, tolerance, relative=relative))
            if found[-1]._is_brief:
                break
        return min(found, key=lambda choice: choice._passes)

    @classmethod
    def _piloted(
        cls,
        request: Request,
        nominal: Batch | None,
        tolerance: float,
        nodes: Float[np.ndarray, " nodes"] | None = None,
        relative: bool = False,
    ) -> "Discretisation":
        """Steps that members choose, within bounds that a run at the `nominal` values suggests."""
        nodes = error_control.skeleton(request) if nodes is None else nodes
        required = len(nodes) + request.breakpoints_within(request.span)
        control = Control(
            tolerance=tolerance,
            passes=required + policy.trial_step_limit(request) * _SPARE_PASSES,
            ring=error_control.first_ring(request, required),
            relative=relative,
        )
        ring = control.ring
        passes = required + policy.TRIAL_STEPS // _SPARE_PASSES
        if nominal is not None:
            pilot = _displaced_too(request, nominal)
            run, runner = error_control.run_with_room(Runner.of(replace(request, control=control), pilot), pilot, nodes)
            assert runner.request.control is not None
            if math.isfinite(tolerance) and not relative and _rests_on_small_values(runner, pilot, nodes, run):
                return cls._piloted(request, nominal, tolerance, nodes, relative=True)
            own, displaced = np.split(np.asarray(run.steps), 2)
            passes = int(own.max())
            ring = runner.request.control.ring
            is_sound = np.split(error_control.is_whole(run), 2)[1]
            is_at_rest = passes < 2 * required and (displaced[is_sound] > 2 * passes).any()
            if math.isfinite(tolerance) and is_at_rest:
                passes = min(2 * int(displaced[is_sound].max()), policy.TRIAL_STEPS)
                nodes = checked_nodes(request, StepDensity.uniform(request.span, request.span / passes))
                ring = max(ring, error_control.first_ring(request, passes))
        if farthest := max((kernel.farthest for kernel in request.reach.kernels), default=0.0):
            ring = bucket(passes * min(1.0, farthest / max(request.span, NO_SPAN)), ring, 2)
        control = replace(control, passes=bucket(_SPARE_PASSES * passes, 512, 2), ring=2 * ring)
        return cls(replace(request, control=control), nodes)

    @property
    def _passes(self) -> int:
        return self.request.control.passes if self.request.control else len(self.nodes)

    @property
    def _is_brief(self) -> bool:
        return self._passes <= _SPARE_PASSES * policy.trial_step_limit(self.request)

    @property
    def fits_cache(self) -> int:
        """How many members' working arrays fit a core's cache."""
        return fits_cache(self.request)

    def solver(self, varying: tuple[str, ...]) -> tuple[Solver, Frame]:
        wholes = (*varying, *(split(name)[0] for name in varying))
        plan, frame = prepare(self.request, self.nodes, wholes, differentiable=True)
        return Solver(plan, self.request.reach), frame

    def for_schedules(self, nominal: Batch, most_outputs: int) -> "Discretisation":
        """With steps that each member chooses, and room for this many outputs of its own."""
        request = replace(self.request, chains=())
        own = self
        relative = request.accuracy.relative  # a pilot cannot tell how far each member's values will fall
        if policy.fixed_step(request, traced=True) is not None:
            own = self if request.control else self._piloted(request, nominal, math.inf, self.nodes)
        elif request.control is None or request.control.relative < relative:
            unchosen = replace(request, control=None)
            own = self._piloted(unchosen, nominal, policy.step_tolerance(request), relative=relative)
        control = own.request.control
        assert control is not None
        passes = control.passes + _SPARE_PASSES * most_outputs
        control = replace(control, passes=passes, ring=bucket(control.ring + most_outputs, 1, 2))
        return replace(own, request=replace(own.request, control=control))

    def solver_for(self, schedule: Schedule, varying: tuple[str, ...]) -> tuple[Solver, Frame]:
        """For members whose `schedule` goes `into` the frame. The steps must be `for_schedules`."""
        solver, frame = self.solver(varying)
        plan = replace(solver.plan, slots=schedule.slot_ends.shape[1], shared_breakpoints=False)
        return replace(solver, plan=plan), frame

    def with_chains(self, members: Batch, rtol: float) -> "Discretisation":
        """With chains in place of quadrature, if they fit the kernels of `members`, which span all that will be run."""
        request = self.request
        if request.control or request.stepper.discrete_time or request.accuracy.relative or request.span == 0:
            return self
        choice = kernel_sums.ChainChoice(request, members)
        if (chained := choice.unchecked(rtol)) is None:
            return self
        parts = np.ceil(np.diff(self.nodes) * choice.fastest_rate(chained) / _STAGES_IN_A_STEP).astype(int)
        if parts.mean() > _MOST_PARTS:
            return self
        places = np.concatenate([[0], np.cumsum(parts)])
        return Discretisation(chained, np.interp(np.arange(places[-1] + 1), places, self.nodes))

    def finer(self) -> "Discretisation":
        """The same with steps half as long, and with quadrature, whose error then falls too."""
        request = replace((self.stricter() or self).request, chains=())
        if (control := request.control) is not None:
            request = replace(request, control=replace(control, passes=2 * control.passes, ring=2 * control.ring))
        return replace(self, request=request, nodes=halved(self.nodes))

    def stricter(self) -> "Discretisation | None":
        """The same compiled code with steps about half as long, or None if members do not choose their steps."""
        control = self.request.control
        if control is None or not math.isfinite(control.tolerance):
            return None
        control = replace(control, tolerance=control.tolerance / 2**self.request.stepper.order)
        return replace(self, request=replace(self.request, control=control))

    def looser(self, factor: float) -> "Discretisation":
        """The same compiled code with a tolerance this many times as large, if members choose their steps."""
        if (control := self.request.control) is None:
            return self
        control = replace(control, tolerance=min(control.tolerance * factor, max(control.tolerance, _ROUGHEST)))
        return replace(self, request=replace(self.request, control=control))

    def tight(self) -> "Discretisation":
        """For steps that members choose: so accurate a run that it shows the error of this one."""
        control = self.request.control
        assert control is not None
        is_controlled = math.isfinite(control.tolerance)
        tight = replace(
            control,
            tolerance=min(control.tolerance, policy.loosest_step_tolerance(self.request)) / _TIGHTER,
            passes=control.passes if is_controlled else max(control.passes, policy.TRIAL_STEPS),
            relative=self.request.accuracy.relative or control.relative,
        )
        return replace(self, request=replace(self.request, control=tight))

    def in_precision(self, dtype: str) -> "Discretisation":
        """The same in another precision, with no tighter a tolerance than that allows."""
        request = replace(self.request, dtype=dtype)
        if (control := request.control) is not None:
            tolerance = max(control.tolerance, policy.loosest_step_tolerance(request))
            request = replace(request, control=replace(control, tolerance=tolerance))
        return replace(self, request=request)

    def robust(self) -> "Discretisation | None":
        """A slower choice that copes with members too stiff for this one, or None if there is none."""
        request = self.request
        stepper = policy.steppers(request.spec, request.accuracy.method)[-1]
        is_controlled = request.control is not None and math.isfinite(request.control.tolerance)
        if not stepper.stiff or request.span == 0 or (request.stepper.stiff and is_controlled):
            return None
        tolerance = policy.loosest_step_tolerance(request)
        return self._piloted(
            replace(request, stepper=stepper, chains=()), None, tolerance, relative=request.accuracy.relative
        )


def _displaced_too(request: Request, nominal: Batch) -> Batch:
    """A sample of the members, and then copies moved off their initial state.

    A solution at rest allows any step, but its derivatives do not.
    """
    spec = request.spec
    sample = nominal.take(nominal.sample(step_size.PILOT))
    values = {name: np.concatenate([sample.values[name]] * 2) for name in sample.varying}
    states = {name: sample.each(partial(_initial_value, spec, name)) for name in spec.shapes}
    largest = max((np.abs(state).max() for state in states.values()), default=0.0) or 1.0
    for name, state in states.items():
        state = np.broadcast_to(state, (sample.size, *spec.shapes[name]))
        values[f"{name}.initial"] = np.concatenate(
            [state, state + _OWN_DISPLACEMENT * state + _COMMON_DISPLACEMENT * largest]
        )
    return Batch({**sample.values, **values}, tuple(values))


def _rests_on_small_values(runner: Runner, pilot: Batch, nodes: Float[np.ndarray, " nodes"], run: Run) -> bool:
    """Whether the outputs change when small values keep their digits, as they do if an event waits for one."""
    control = runner.request.control
    assert control is not None
    if (run.ending == records.REBOUNDED).any():
        return True
    if not runner.request.has_switches:
        return False
    careful = runner.under(replace(control, relative=True)).run(pilot, nodes)
    differs = error_control.difference(runner.request, run.records, careful) > _SUMMED_ERRORS * control.tolerance
    return bool((differs & error_control.is_whole(run) & error_control.is_whole(careful)).any())


def _initial_value(spec: Spec, name: str, values: Values) -> Array:
    return spec.initial_state(values)[name]


def _grid(request: Request, nominal: Batch, most_steps: float) -> tuple[Float[np.ndarray, " nodes"], bool]:
    """A grid tuned at the nominal values and then halved for a margin, and whether it came within `most_steps`."""
    pilot = _displaced_too(request, nominal)
    tuner = step_size.Tuner.of(Runner.of(request, pilot), most_steps)
    density = step_size.first_density(request)
    while (tuned := tuner.tune(pilot, density)).finer is None and density.steps < tuner.most_steps / 16:
        density = density * 4
    is_accurate = tuned.finer is not None and tuned.density.steps < tuner.most_steps
    return checked_nodes(request, tuned.density * 2), is_accurate
