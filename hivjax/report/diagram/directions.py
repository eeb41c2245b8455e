"""Which way flows and pulses move people. They are opaque functions, so this is read at seeded random states."""

from functools import cached_property

import numpy as np

from hivjax.model.spec import Spec
from hivjax.model.structure.probing import IDENTITY, Probe, Prober, stand_in

# Of the population. A pulse that sets a compartment to a number raises a small one and lowers a large one.
_SIZES = np.repeat([1e-9, 1e-3, 1.0, 1e3], 3)
_SPREAD = 3  # powers of ten between compartments, so that each term of a difference gets its turn to be the larger
_ROUNDING = 1e-12  # of the state

Move = tuple[str | None, str | None]


class Directions:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @cached_property
    def _prober(self) -> Prober:
        random = np.random.default_rng(0)
        return Prober(self.spec, [{name: stand_in(self.spec, name, random) for name in self.spec.parameters}])

    @cached_property
    def _states(self) -> list[np.ndarray]:
        states = [size * self._prober.state() for size in _SIZES]
        return [state * 10 ** self._prober.random.uniform(-_SPREAD, 0, state.shape) for state in states]

    @cached_property
    def _probes(self) -> list[Probe]:
        return [self._prober.at(state, moment=self._prober.random.uniform()) for state in self._states]

    def is_negative(self, flow: str) -> bool:
        rates = np.array([probe.rate(flow) for probe in self._probes])
        return bool(np.all(rates <= 0) and np.any(rates < 0))

    def moves(self, pulse: str) -> list[Move]:
        """From where to where. A compartment that is reset, or stirred within, is both ends of its move."""
        row = list(self.spec.pulses).index(pulse)
        jumps = np.array([probe.jumps[row] for probe in self._probes])
        rounding = _ROUNDING * np.sum(self._states, axis=1)
        moves: list[Move] = []
        losses = {}
        gains = {}
        for name, span in self._prober.reduced.totals.spans.items():
            if not jumps[:, span].any():
                continue
            change = jumps[:, span].sum(axis=1)
            falls = np.any(change < -rounding)
            rises = np.any(change > rounding)
            if falls == rises:
                moves.append((name, name))
            elif falls:
                losses[name] = -change
            else:
                gains[name] = change
        return moves + _transfers(losses, gains, rounding)


def _transfers(losses: dict[str, np.ndarray], gains: dict[str, np.ndarray], rounding: np.ndarray) -> list[Move]:
    """Losses and gains that balance are joined. The others leave the model, or enter it."""

    def balance(sources: list[str], targets: list[str]) -> bool:
        lost = sum(losses[name] for name in sources)
        gained = sum(gains[name] for name in targets)
        return bool(np.allclose(lost, gained, rtol=IDENTITY, atol=rounding))

    sources = list(losses)
    targets = list(gains)
    moves: list[Move] = []
    for source in losses:
        matches = [target for target in targets if balance([source], [target])]
        if len(matches) == 1:
            moves.append((source, matches[0]))
            sources.remove(source)
            targets.remove(matches[0])
    if min(len(sources), len(targets)) == 1 and balance(sources, targets):
        return moves + [(source, target) for source in sources for target in targets]
    return [*moves, *((source, None) for source in sources), *((None, target) for target in targets)]
