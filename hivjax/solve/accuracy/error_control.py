"""Meeting `rtol` with steps that each member chooses for itself.

Controlling each step's error does not bound their sum. So every member is solved twice, the second time with a
much tighter tolerance and on halved nodes, and the difference measures its error. Those that miss go round again.
A large batch without switches or stiffness solves only a pilot twice, as on a shared grid.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.model.batch import Batch
from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import bucket
from hivjax.runtime.progress import Progress
from hivjax.solve import records
from hivjax.solve.accuracy.step_size import SMALL_SHARE, Calibration, least_density
from hivjax.solve.grid import NO_SPAN, StepDensity, halved
from hivjax.solve.records import Run
from hivjax.solve.request import Control, Request
from hivjax.solve.runner import Runner, checked_nodes

MOST_PASSES = 1_000_000
_TIGHTENING = 32  # halves the steps of a method of order 5
_GAIN = 4  # the tighter run is 16 to 32 times as accurate as the other; only this much of that is counted on
_TIGHTEST = {"float64": 1e-15, "float32": 1e-7}  # below this a step's error estimate is rounding
_QUALITATIVE = _TIGHTENING**-3  # of `rtol`: a run that still misses it at this tolerance is sensitive to any error
_LARGEST_RING = {"delays": 2**18, "ages": 2**14}  # every pass works on all cohorts, but reads few past steps
_FOR_ANY_METHOD = (records.SLID, records.TOO_MANY_EVENTS, records.DELAY_OUT_OF_RANGE)  # endings of the model itself
_WORTH_A_PILOT = 256  # members
_PILOT = 64  # members, which fill a tile
_WORST_IN_PILOT = 16  # of them are those with the largest estimates
_SMALLEST = 1e-280  # values nearer to underflow have lost digits


def skeleton(request: Request) -> Float[np.ndarray, " nodes"]:
    """The nodes that bound every member's steps: the outputs, and enough between that no brief change is missed."""
    return checked_nodes(request, StepDensity.uniform(request.span, 1 / least_density(request, with_breakpoints=False)))


def run_with_room(
    runner: Runner,
    batch: Batch,
    nodes: Float[np.ndarray, " nodes"],
    refinement: int = 1,
    progress: Progress | None = None,
) -> tuple[Run, Runner]:
    """A run, repeated with larger rings for the members whose past or cohorts did not fit, and the last runner."""
    run = runner.run(batch, nodes, refinement, progress)
    largest = _LARGEST_RING["ages" if runner.request.spec.ages else "delays"]
    while (control := runner.request.control) and control.ring < largest:
        cramped = np.flatnonzero(run.ending == records.OUT_OF_MEMORY)
        if not cramped.size:
            break
        runner = runner.under(replace(control, ring=4 * control.ring))
        run.put(cramped, runner.run(batch.take(cramped), nodes, refinement))
    return run, runner


def solve_to(
    request: Request, batch: Batch, control: Control, progress: Progress | None
) -> tuple[Run, Bool[np.ndarray, " members"]]:
    """A run whose `error` is each member's measured error, and the members that no other method would improve."""
    result = _refined(request, batch, control, control.relative, progress)
    rebounded = np.flatnonzero(result.ending == records.REBOUNDED)
    if rebounded.size:
        again = _refined(request, batch.take(rebounded), replace(control, relative=True), control.relative, None)
        result.put(rebounded, again)
    is_accurate = (result.ending == records.FINISHED) & (result.error <= control.tolerance)
    is_stuck = np.isin(result.ending, _FOR_ANY_METHOD) | ~np.isfinite(result.error)
    will_do = is_whole(result) & request.accuracy.qualitative
    return result, np.asarray(is_accurate | is_stuck | will_do)


def _refined(request: Request, batch: Batch, control: Control, relative: bool, progress: Progress | None) -> Run:
    """Tighten the tolerance until two runs agree: value by value if `relative`, and otherwise against the peaks."""
    rtol = control.tolerance
    nodes = skeleton(request)
    refinement = 1
    tightest = max(_TIGHTEST[request.dtype], _QUALITATIVE * rtol * request.accuracy.qualitative)
    result, runner = run_with_room(Runner.of(replace(request, control=control), batch), batch, nodes)
    pending = np.flatnonzero(is_whole(result))
    if _errs_smoothly(request) and not control.relative and len(pending) > _WORTH_A_PILOT:
        if (errors := _calibrated(runner, batch, nodes, result, pending)) is not None:
            np.asarray(result.error)[pending] = errors
            pending = pending[errors > rtol]
        if progress and not pending.size:
            progress(batch.size, batch.size)
    while pending.size:
        assert runner.request.control is not None
        control = runner.request.control
        tolerance = max(control.tolerance / _TIGHTENING, tightest)
        runner = runner.under(replace(control, tolerance=tolerance, passes=2 * control.passes))
        nodes = halved(nodes)
        refinement = 2 * refinement
        members = batch if len(pending) == batch.size else batch.take(pending)
        fine, runner = run_with_room(runner, members, nodes, refinement, progress if refinement == 2 else None)
        change = difference(request, result.records[..., pending], fine, relative)
        fine = fine._replace(error=np.where(is_whole(fine), change / _GAIN, fine.error).astype(fine.error.dtype))
        result.put(pending, fine)
        pending = pending[is_whole(fine) & (fine.error > rtol) & (tolerance > tightest)]
    return result


def _errs_smoothly(request: Request) -> bool:
    """Whether a pilot can speak for the other members. It cannot where each may meet a switch in its own way."""
    return not (request.has_switches or request.stepper.stiff)


def _calibrated(
    runner: Runner, batch: Batch, nodes: Float[np.ndarray, " nodes"], result: Run, whole: Int[np.ndarray, " whole"]
) -> Float[np.ndarray, " whole"] | None:
    """The errors of the members whose runs are `whole`, from a pilot that is solved again; None if that fails."""
    control = runner.request.control
    assert control is not None
    estimates = np.asarray(result.error)
    worst = whole[np.argsort(estimates[whole])[-_WORST_IN_PILOT:]]
    pilot = np.union1d(worst, whole[batch.take(whole).sample(_PILOT - _WORST_IN_PILOT)])
    tighter = replace(control, tolerance=control.tolerance / _TIGHTENING, passes=2 * control.passes)
    fine = run_with_room(runner.under(tighter), batch.take(pilot), halved(nodes), refinement=2)[0]
    if not is_whole(fine).all():
        return None
    change = difference(runner.request, result.records[..., pilot], fine)
    return Calibration.of(change, estimates[pilot]).error(estimates[whole])


def is_whole(run: Run) -> Bool[np.ndarray, " members"]:
    return np.logical_and(run.ending == records.FINISHED, np.isfinite(run.error))


def difference(
    request: Request, coarse: Float[Array, "slots rows members"], fine: Run, relative: bool = False
) -> Float[np.ndarray, " members"]:
    outputs = len(request.outputs)
    levels = len(fine.peak)
    before = coarse[:outputs, :levels]
    after = fine.records[:outputs, :levels]
    if relative and not request.spec.signed:
        scale = np.maximum(np.abs(after), _SMALLEST)
    else:
        scale = np.maximum(np.abs(after).max(0), SMALL_SHARE * fine.peak)
    return (np.abs(after - before) / scale).max((0, 1))


def first_ring(request: Request, nodes: int) -> int:
    """Room for the steps within the longest delay or age, if there are twice as many steps as nodes."""
    reach = max([0.0, *(age.max_age for age in request.spec.ages.values()), request.longest_delay])
    return bucket(2 * nodes * min(1.0, reach / max(request.span, NO_SPAN)), 256, 4)
