"""What a verdict rests on: the thresholds, the endemic states with their stability, and simulations."""

from functools import cached_property

import numpy as np

from hivjax.dynamics import states
from hivjax.dynamics.outcomes import Outcome
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability import spectra
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.steady import course, search, steady_states, validity
from hivjax.dynamics.steady.course import E_FOLDS, SEED, Course
from hivjax.dynamics.verdict import fate
from hivjax.dynamics.verdict.fate import Candidate, Fate, Seen
from hivjax.model.batch import Batch

_MOST_E_FOLDS = 300  # of a population's growth or decline, well within the range of a float
_MOST_CYCLES = 500  # of the slowest-damped oscillation, each of which costs steps
_NUDGE = 1.2  # the factor on the infected of a state, for a run that is to come back to it
_LONG_TAIL = 4  # times the rise of an outbreak, which it may take to burn out
_BEYOND_STUCK = 1.01  # times those who never leave: a state with no more infected than this is theirs alone
_NEUTRAL = 1e-6  # the logarithm of a multiplier below this is that of a conserved total
_LEADING_MULTIPLIERS = 4
# Below the first order, a run is at most this many times the time in which a small infection changes by itself.
_MOST_TIMES_OF_GROWTH = 1e9  # a longer one would step over the outbreak
_MOST_TIMES_OF_DECAY = 1e15


class Evidence:
    """The thresholds and the endemic states of one set of parameters, with their stability.

    `stuck` is how many stay infected for ever because the history does not account for them.
    """

    def __init__(self, problem: Discretised, batch: Batch, numbers: dict[str, float], stuck: float) -> None:
        self.numbers = numbers
        self.periodic = problem.resolution.periodic
        self.system, self.states, self.search_outcome = states.resolved_states(problem, batch.values)
        system = self.system
        self.stuck = stuck > 0
        self.threshold = numbers.get("R0_prevalence", numbers.get("R0"))
        if self.stuck:  # a state that only those who never leave keep up is a fault of the history
            least = np.inf if numbers.get("R0", 1) < 1 else _BEYOND_STUCK * stuck
            self.states = [state for state in self.states if system.mean(state.x) @ system.infected > least]
        self.growths = [float(states.growth_of(system, state)) for state in self.states]
        self.spectra: list[spectra.Spectrum] = []  # of equilibria
        self.multipliers: list[np.ndarray] = []  # of orbits
        if self.periodic:
            self.multipliers = [spectra.multipliers(system, state, _LEADING_MULTIPLIERS) for state in self.states]
            self.stable = [spectra.is_stable_orbit(leading) for leading in self.multipliers]
        else:
            self.spectra = [spectra.spectrum(system, state) for state in self.states]
            self.stable = [found.stable for found in self.spectra]

    @property
    def best(self) -> int | None:
        """The first stable state, or else the first."""
        return self.stable.index(True) if True in self.stable else 0 if self.states else None

    def doubles_period(self, index: int) -> bool:
        """Whether this is a map's fixed point whose leading multiplier is below -1."""
        return self.stable[index] is False and not self.periodic and bool(self.spectra[index].alternates[0])

    @cached_property
    def _invasion_rate(self) -> float:
        """Of the prevalence of a small infection. Below the first order it is a rate per t^order."""
        if self.system.is_first_order:
            return self.numbers.get("growth_rate", np.nan) - self.numbers.get("population_growth", 0.0)
        root, code = self.system.remembered(Invasion).leading_root()
        return float(root) if code == Outcome.FOUND else np.nan

    def _span(self) -> float:
        """Long enough for the infection to rise from its start, and for transients to decay."""
        system = self.system
        rates = [found.slowest_rate for found in self.spectra]
        exponents = np.abs(np.log(np.abs(np.concatenate([[1], *self.multipliers]))))
        rates += list(exponents[exponents > _NEUTRAL] / system.period)
        settling = E_FOLDS / min(rates, default=np.inf)
        rate = self._invasion_rate
        first = system.initial @ system.infected / (system.initial @ system.counted)
        rising = (E_FOLDS - np.log(first if first > 0 else SEED) * (rate > 0)) / abs(rate)
        span = settling + np.nan_to_num(rising)
        if not self.states and not rate < 0:
            span = max(_LONG_TAIL * span, system.spec.horizon * np.isnan(rate))
        return course.at_its_order(system, span or system.spec.horizon)

    def _longest_power_law(self) -> float:
        """Below the first order, steps stay short only while an oscillation lasts, as about an unstable state."""
        rate = self._invasion_rate
        power = 1 / self.system.order
        limits = [(_MOST_TIMES_OF_GROWTH if rate > 0 else _MOST_TIMES_OF_DECAY) / abs(rate) ** power]
        if True not in self.stable:
            rising = [root for found in self.spectra for root in found.deciding[found.excess > 0] if root.imag]
            limits += [_MOST_CYCLES * 2 * np.pi / abs(root) ** power for root in rising]
        return float(np.nanmin([np.inf, *limits]))

    def _longest_span(self) -> float:
        if not self.system.is_first_order:
            return self._longest_power_law()
        fastest = max(abs(growth) for growth in (self.numbers.get("population_growth", 0.0), *self.growths))
        cycles = [2 * np.pi / abs(found.roots[0].imag) for found in self.spectra if found.roots.size]
        return min([_MOST_E_FOLDS / np.float64(fastest), *(_MOST_CYCLES * cycle for cycle in cycles)])

    def observe(self, start: np.ndarray | None = None) -> Seen:
        """What becomes of a run from the model's own start, or from the totals `start`."""
        candidates = [Candidate(state, stable) for state, stable in zip(self.states, self.stable)]
        seen = fate.observe(self.system, candidates, self._span(), self._longest_span(), start)
        return self.observe(start) if seen.fate in (Fate.STAYS, Fate.UNCLEAR) and self._adds_end_of(seen.run) else seen

    def _adds_end_of(self, run: Course) -> bool:
        """Whether the run has come near to an equilibrium that the search missed, which is then among the states."""
        system = self.system
        if self.periodic or system.spec.ages or self.stuck or system.structure.linear:
            return False
        state = search.state_near(system, np.maximum(run.totals[-1], 0))
        if state is None or not steady_states.is_endemic(system, state):
            return False
        if validity.first_failure(validity.endemic_checks(system, state)):
            return False
        whole = steady_states.endemic_balance(system)
        found = spectra.spectrum(system, state)
        if not found.is_isolated or any(search.is_same(whole, state, known) for known in self.states):
            return False
        self.states.append(state)
        self.growths.append(float(states.growth_of(system, state)))
        self.spectra.append(found)
        self.stable.append(found.stable)
        return True

    def observe_beside(self, index: int) -> Seen:
        system = self.system
        infected = system.reduced.holding(system.infected & system.counted)
        state = system.reduced.sum_matrix @ system.at_start(self.states[index].x)
        # A delayed exit or a season leaves a lasting trace of any nudge, so those runs start on the state itself.
        nudge = 1 if system.structure.timed or self.periodic else _NUDGE
        return self.observe(np.maximum(state, 0) * np.where(infected, nudge, 1))
