"""The one policy that chooses a run's stepper and steps. The first rule that applies decides.

1. A map takes its own steps.
2. `dt` gives fixed steps.
3. A run that JAX is tracing takes the model's default step, unless `rtol` was asked for or it needs its own.
4. Otherwise the steps meet `rtol`, with each of `steppers` in turn: on a grid that is tuned for all members where it
   `shares_grid`, and else under each member's own error control.

`methods.py` carries the choice out for concrete values, and `discretisation.py` for a differentiable run.
"""

import math

from hivjax.errors import InputError, require_known
from hivjax.model.kernels import Window
from hivjax.model.spec import Spec
from hivjax.numerics.layout import Rows
from hivjax.solve import arguments
from hivjax.solve.request import Request
from hivjax.solve.steppers import AUTOMATIC, FOR_FEW_FRACTIONAL, FOR_MAPS, FRACTIONAL, METHODS, STEPPERS
from hivjax.solve.steppers.base import Stepper

COARSE_STEP_ERROR = 1e-3  # where the steps were not checked against `rtol`, a larger error estimate flags the member
TRIAL_STEPS = 4096  # an explicit run that needs more may be stiff, so the implicit stepper gets a trial as long
_STEPS_PER_STOP = 4  # an output or a breakpoint cuts a step short, and a few more pass before the length is back
_FEW_FRACTIONAL = 6  # states, up to which Newton's method costs less than the steps that it saves
_SAME_STEP = 1e-12  # a `dt` this near to a map's step, relative to it, is that step but for rounding
_ANY_STEP = 1.0  # for a run that ends where it starts
_STEP_TOLERANCE = 0.1  # of `rtol`, as there is no second run to measure the sum of the steps' errors
_LOOSEST_STEP_TOLERANCE = {"float64": 1e-7, "float32": 1e-5}  # more would make a loss too rough to minimise


def method_and_step(spec: Spec, method: str, dt: float | None) -> tuple[str, float | None]:
    """What a call's `method` and `dt` mean for this model's kind of dynamics."""
    require_known("method", method, METHODS)
    own_step = spec.dynamics.discrete
    if own_step and not spec.dynamics.from_fit:
        _require_the_declared_map(spec, own_step, method, dt)
        return FOR_MAPS, own_step
    if method == "auto":
        is_fitted_map = own_step is not None
        return (FOR_MAPS, dt or own_step) if is_fitted_map else (method, dt)
    stepper = STEPPERS[method]
    if stepper.discrete_time and (spec.is_fractional or spec.varying):
        feature = "a fractional order" if spec.is_fractional else "a delay that varies"
        raise InputError(f"method={method!r} makes a map, which cannot have {feature}. Leave `method` out.")
    if spec.ages and not stepper.steps_cohorts:
        able = " or ".join(repr(name) for name, other in STEPPERS.items() if other.steps_cohorts)
        raise InputError(f"method={method!r} cannot step the age structure of {spec.name!r}. Use {able}.")
    if not stepper.discrete_time:
        return method, dt
    if not (step := dt or own_step or spec.step):
        raise InputError(f"method={method!r} needs dt, the length of the model's discrete step.")
    return method, float(step)


def map_step(spec: Spec, method: str, dt: float | None) -> float | None:
    """The step of a model that is a map, unless the call has asked a fitted one for another method."""
    if not spec.dynamics.discrete:
        return None
    method, dt = method_and_step(spec, method, arguments.step(dt))
    return dt if STEPPERS[method].discrete_time else None


def _require_the_declared_map(spec: Spec, step: float, method: str, dt: float | None) -> None:
    declared = f"{spec.name!r} is a map (discrete = {step:g})"
    if method not in ("auto", FOR_MAPS):
        raise InputError(f"{declared}, so method={method!r} would solve another model. Leave `method` out.")
    if dt is not None and not math.isclose(dt, step, rel_tol=_SAME_STEP):
        raise InputError(f"{declared}, so dt={dt!r} would solve another model. Leave `dt` out.")
    for name, delay in spec.delays.items():
        if isinstance(delay.kernel, Window):
            raise InputError(
                f"{declared}, and has a past only at its steps, so the distributed delay {name!r} has no one meaning. "
                "Give the weight of each lag with Points."
            )


def steppers(spec: Spec, method: str) -> tuple[Stepper, ...]:
    """The steppers to try, in order."""
    if method != "auto":
        return ((FRACTIONAL if spec.is_fractional else STEPPERS)[method],)
    if spec.is_fractional:
        has_few = Rows(spec.shapes).size <= _FEW_FRACTIONAL
        return FOR_FEW_FRACTIONAL if has_few else FRACTIONAL["explicit"], FRACTIONAL["implicit"]
    return tuple(STEPPERS[name] for name in AUTOMATIC if STEPPERS[name].steps_cohorts or not spec.ages)


def fixed_step(request: Request, traced: bool) -> float | None:
    """The step that the run takes, or None if its steps are to meet `rtol`."""
    accuracy = request.accuracy
    if accuracy.dt is not None:
        return accuracy.dt
    if traced and request.spec.step and accuracy.rtol is None and not _needs_own_steps(request):
        return request.spec.step
    return _ANY_STEP if request.span == 0 else None


def shares_grid(request: Request, relative: bool) -> bool:
    """Whether one grid can serve all members, as it can if nothing needs deciding within the run."""
    return not (_needs_own_steps(request) or request.cuts_steps or relative)


def _needs_own_steps(request: Request) -> bool:
    """At a fractional order the solution is singular after each breakpoint, so steps must start short again there."""
    return request.stepper.stiff or (request.spec.is_fractional and request.has_jumps)


def trial_step_limit(request: Request) -> int:
    """The steps that a stepper may take before the next one has its trial."""
    return TRIAL_STEPS + _STEPS_PER_STOP * (len(request.outputs) + request.breakpoints_within(request.span))


def step_tolerance(request: Request) -> float:
    """The error allowed in one step of a differentiable run."""
    return min(_STEP_TOLERANCE * request.rtol, loosest_step_tolerance(request))


def loosest_step_tolerance(request: Request) -> float:
    return _LOOSEST_STEP_TOLERANCE[request.dtype]


def error_limit(request: Request, traced: bool) -> float:
    """The error above which a member is flagged. Unless it was measured, it is an estimate that overstates."""
    if request.accuracy.dt is not None:
        return request.accuracy.rtol or COARSE_STEP_ERROR
    return max(request.rtol, COARSE_STEP_ERROR) if traced else request.rtol
