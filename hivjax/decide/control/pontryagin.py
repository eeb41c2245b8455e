"""The check of an optimum by Pontryagin's principle: at every time, each control must minimise the Hamiltonian."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_banded

from hivjax.decide.control.adjoints import Course, Equations, Hamiltonian, solved_backwards
from hivjax.decide.control.posing.objective import INTEGRALS, PAST
from hivjax.decide.control.posing.problem import Problem, Schedules, subdivided
from hivjax.decide.control.solving.optima import Optimum
from hivjax.decide.control.solving.runs import simulated
from hivjax.errors import InputError, warn
from hivjax.solve.equations.right_side import findings
from hivjax.solve.records import running_totals
from hivjax.solve.solution import Solution

_FIRST_STEPS = 320
_FIRST_PANELS = 16
_MOST_HALVINGS = 5
_ADJOINT_ERROR = 1e-3  # of each adjoint's largest value, between two grids. The finer has about a third of it
_NEGLIGIBLE = 1e-9  # of the largest adjoint: one that stays below this is zero but for rounding
_LEVELS = 17  # of each control, at which the Hamiltonian is tried in case its least value is far from the schedule
_LARGE_GAP = 1e-2


@dataclass(frozen=True, eq=False)
class Pontryagin:
    """The adjoints, and how well the schedules meet the condition that they minimise the Hamiltonian H.

    Attributes:
        adjoints: by compartment, at the times `t`, after any axis of members.
        gap: the integral of H above its least value within the bounds, summed over the controls, as a share of the
            total. It is 0 at an exact optimum, and to first order it is what more knots could gain.
        residual: for each control, its mean distance from the level that minimises H, as a share of its range. It
            means little where H is flat, as on a singular arc.
        error: the change in the adjoints when the steps were last halved, as a share of each one's largest value.
    """

    t: Float[np.ndarray, " knots"]
    adjoints: dict[str, Float[np.ndarray, "..."]]
    gap: float
    residual: dict[str, float]
    error: float

    def __repr__(self) -> str:
        residuals = ", ".join(f"{name} {residual:.2g}" for name, residual in self.residual.items())
        return f"Pontryagin(gap {self.gap:.2g} of the total; residuals {residuals}; adjoints within {self.error:.1g})"


class _BackwardPass(NamedTuple):
    adjoints: dict[str, Float[np.ndarray, "members knots ..."]]
    gains: Float[np.ndarray, " controls"]
    distances: Float[np.ndarray, " controls"]


def checked_by_pontryagin(problem: Problem, optimum: Optimum) -> Pontryagin:
    problem.require_unchanged()
    _require_adjoints(problem)
    nodes = np.unique(np.concatenate([problem.pieces(_FIRST_STEPS), problem.jump_times, optimum.limit_times]))
    coarse = None
    for halvings in range(1, _MOST_HALVINGS + 1):
        run = _run(problem, optimum, subdivided(nodes, 2 ** (halvings + 1)))
        if coarse is None:  # the finer run serves both, which saves a compilation
            coarse = _sweep(problem, optimum, run, 2, _FIRST_PANELS)
        sweep = _sweep(problem, optimum, run, 1, _FIRST_PANELS * 2**halvings)
        if (error := _change(coarse, sweep)) <= _ADJOINT_ERROR:
            break
        coarse = sweep
    else:
        warn(f"The adjoints still changed by {100 * error:.2g}% on the finest steps, so they are only that accurate.")
    gap = float(sweep.gains[optimum.used].sum() / (optimum.measured.size or 1.0))
    if gap > _LARGE_GAP:
        warn(
            f"Pontryagin's condition is missed by {100 * gap:.2g}% of the total, so a better schedule may exist. "
            "If the search converged, try more knots."
        )
    return Pontryagin(
        t=problem.t.copy(),
        adjoints=problem.batch.unbatch(sweep.adjoints),
        gap=gap,
        residual={problem.names[index]: float(sweep.distances[index]) for index in np.flatnonzero(optimum.used)},
        error=error,
    )


def _require_adjoints(problem: Problem) -> None:
    """Each of these has other adjoint equations, or makes the adjoints jump."""
    spec = problem.spec
    found = findings(spec, running_totals(spec, tuple(spec.selected(name)[0] for name in problem.outputs)))
    obstacles = {
        "discrete time": spec.dynamics.discrete,
        "age structure": spec.ages,
        "a fractional order": spec.is_fractional,
        "a delay whose length varies": spec.varying,
        "pulses or events": spec.pulses,
        "switches in its formulas (a comparison, min, max or the like)": found.switches or found.hidden,
    }
    for obstacle, is_present in obstacles.items():
        if is_present:
            raise InputError(
                f"The adjoints and Pontryagin's check are not available for a problem with {obstacle}. "
                "The schedules and their totals do not depend on them."
            )


def _change(coarse: _BackwardPass, fine: _BackwardPass) -> float:
    largest = {name: np.abs(adjoint).max() for name, adjoint in fine.adjoints.items()}
    floor = _NEGLIGIBLE * max(largest.values()) or 1.0
    return max(float(np.abs(fine.adjoints[n] - coarse.adjoints[n]).max() / max(largest[n], floor)) for n in largest)


def _schedules(problem: Problem, optimum: Optimum) -> Schedules:
    return Schedules(optimum.found.values[None], problem.scheduled(optimum.used)[None])


def _run(problem: Problem, optimum: Optimum, times: Float[np.ndarray, " times"]) -> Solution:
    levels = Equations(problem.spec, problem.targets, problem.outputs, panels=0).rows.shapes
    delays = (PAST + name for name in problem.spec.delays)
    run = simulated(problem, _schedules(problem, optimum), times, (*levels, *delays))
    if run.message:
        raise InputError(f"The run that the adjoints need has failed. {run.message}")
    return run


def _sweep(problem: Problem, optimum: Optimum, run: Solution, stride: int, panels: int) -> _BackwardPass:
    """On every `stride`-th time of the run. Those are nodes and midpoints in turn."""
    spec = problem.spec
    equations = Equations(spec, problem.targets, problem.outputs, panels if spec.delays else 0)
    times = run.t[::stride]
    nodes = times[::2]
    members = problem.batch.size
    levels = [np.reshape(run[name], (members, len(run.t), -1)) for name in equations.rows.shapes]
    states = np.concatenate(levels, axis=2)[:, ::stride]
    controls = np.array([np.interp(times[1::2], problem.t, own) for own in optimum.found.values]).T
    low, high = problem.bounds.T
    shifts = np.linspace(low, high, _LEVELS).T - controls[..., None]
    batch = problem.members(_schedules(problem, optimum))
    adjoints = []
    mean = Hamiltonian(np.zeros(()), np.zeros(()), np.zeros(()))
    for member in range(members):
        past = {name: run[PAST + name][member, ::stride] for name in spec.delays}
        course = Course(times, states[member], past, _weights(problem, optimum, member, times))
        at_nodes = jax.tree.map(lambda leaf: leaf[::2], course)
        at_midpoints = jax.tree.map(lambda leaf: leaf[1::2], course)
        adjoint, own = solved_backwards(equations, dict(batch.take(member).values), at_nodes, at_midpoints, shifts)
        adjoints.append(np.asarray(adjoint)[np.searchsorted(nodes, problem.t)])
        mean = Hamiltonian(*(total + np.asarray(part) / members for total, part in zip(mean, own)))
    stacked = np.array(adjoints)
    if not np.isfinite(stacked).all():
        raise InputError("The adjoints do not exist: a rate, the burden or the cost has no finite slope on the way.")
    gains, moves = _least(mean, shifts)
    spans = equations.rows.spans
    return _BackwardPass(
        adjoints={name: stacked[..., spans[name]].reshape(members, -1, *shape) for name, shape in spec.shapes.items()},
        gains=gains.sum(0),
        distances=np.diff(nodes) @ np.abs(moves) / problem.span / np.ptp(problem.bounds, axis=1),
    )


def _weights(
    problem: Problem, optimum: Optimum, member: int, times: Float[np.ndarray, " times"]
) -> Float[np.ndarray, "times outputs"]:
    """Of each output in the Lagrangian: masses at the nodes, which are the even `times`, and densities between."""
    weights = np.zeros((len(times), len(problem.outputs)))
    for name, weight in (*dict.fromkeys(INTEGRALS, 1.0).items(), *problem.terminal.items()):
        weights[-1, problem.outputs.index(name)] += weight
    imposed = optimum.limit_times
    for name, masses in zip(problem.limits, optimum.found.multipliers[member].T):
        column = weights[:, problem.outputs.index(name)]
        if problem.spec.selected(name)[0] in problem.readers.outputs_of_controls:
            # H must feel such a limit at every time. The search fixes only each knot's share of the masses.
            column[1::2] += np.interp(times[1::2], problem.t, _density(problem.t, imposed, masses))
        else:
            column[::2][np.searchsorted(times[::2], imposed)] += masses
    return weights


def _density(
    knots: Float[np.ndarray, " knots"], times: Float[np.ndarray, " times"], masses: Float[np.ndarray, " times"]
) -> Float[np.ndarray, " knots"]:
    """The straight lines through the knots that weigh every schedule as the masses at `times` do."""
    lengths = np.diff(knots)
    before = np.append(0, lengths)
    after = np.append(lengths, 0)
    overlaps = np.array([before, 2 * (before + after), after]) / 6
    shares = [np.interp(times, knots, hat) @ masses for hat in np.eye(len(knots))]
    return solve_banded((1, 1), overlaps, shares)


def _least(
    hamiltonian: Hamiltonian, shifts: Float[np.ndarray, "steps controls levels"]
) -> tuple[Float[np.ndarray, "steps controls"], Float[np.ndarray, "steps controls"]]:
    """How far H can fall, and by what move: to one of the levels, or by Newton's step if that is nearer than they."""
    reach = shifts[..., 1] - shifts[..., 0]
    is_convex = hamiltonian.curvature > 0
    slope = np.where(is_convex, hamiltonian.slope, 0)
    curvature = np.where(is_convex, hamiltonian.curvature, 1)
    newton = np.clip(-slope / curvature, np.maximum(shifts[..., 0], -reach), np.minimum(shifts[..., -1], reach))
    with np.errstate(invalid="ignore"):  # a cost such as u^1.5 is infinitely curved at 0, and has no Newton step
        by_newton = slope * newton + curvature * newton**2 / 2
    changes = np.concatenate([by_newton[..., None], hamiltonian.at_levels], axis=-1)
    moves = np.concatenate([newton[..., None], shifts], axis=-1)
    best = np.nanargmin(changes, axis=-1, keepdims=True)
    return -np.take_along_axis(changes, best, -1)[..., 0], np.take_along_axis(moves, best, -1)[..., 0]
