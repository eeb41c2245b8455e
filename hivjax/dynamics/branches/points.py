"""The special points on a branch: folds, and the places at which roots cross the imaginary axis.

With a fractional order, the two rays of Matignon's condition stand for that axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hivjax.dynamics.branches.continuation import Continuation, Node, Path
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.stability.spectra import Spectrum
from hivjax.dynamics.steady import steady_states
from hivjax.dynamics.steady.endemic import seeded
from hivjax.dynamics.steady.relaxation import Status, relax

FORWARD = "forward"
BACKWARD = "backward"
THRESHOLD = "threshold"  # whose direction could not be told
FOLD = "fold"
HOPF = "Hopf"
BRANCH_POINT = "branch point"
PERIOD_DOUBLING = "period doubling"
NEIMARK_SACKER = "Neimark-Sacker"  # a map's Hopf point
OSCILLATING = (HOPF, NEIMARK_SACKER)

_ESTABLISHED = 1e-4  # the share of a branch's largest number infected from which its roots are trusted
_COMPLEX = 1e3  # a root that crosses the axis is one of a pair if its imaginary part is this many times its real part
_MOST_HALVINGS = 12  # of the steps beside a root that comes near the axis and turns back
_MOST_CROSSINGS = 8  # within one step
_PROBING_FORCES = (1e-7, 1e-6)  # shares of the population: small enough to be linear, and far above rounding
_REAL_GAIN = 1e-11  # a smaller difference between the infections that they bring is rounding


class Crossing(NamedTuple):
    kind: str
    frequency: float  # of an oscillation that sets in


@dataclass
class Branch:
    along: Continuation
    path: Path
    nodes: list[Node]  # in order, with the special points among them
    stable: list[bool]  # from each node to the next
    special: list[tuple[Crossing, Node]]


def crossing(found: Spectrum) -> Crossing:
    """What happens where a root of this spectrum is on the edge of stability."""
    deciding = found._replace(roots=found.deciding, neutral=0)
    excess = np.abs(found.excess)
    index = np.argmin(excess)
    root = deciding.roots[index]
    if deciding.alternates[index]:
        return Crossing(PERIOD_DOUBLING, np.nan)
    if abs(root.imag) > _COMPLEX * excess[index] + found.rounding:
        frequency = abs(root.imag) if found.order >= 1 else abs(root) ** (1 / found.order)  # root = (i frequency)^a
        return Crossing(NEIMARK_SACKER if found.step else HOPF, float(frequency))
    return Crossing(BRANCH_POINT, np.nan)


def unstable_count(before: Spectrum, after: Spectrum) -> Callable[[Spectrum], int]:
    """How to count unstable roots between two places: with no allowance for rounding, unless one of them needs it."""
    is_sharp = all(np.abs(found.excess).min(initial=np.inf) > found.rounding for found in (before, after))
    return lambda found: found._replace(rounding=0.0).unstable if is_sharp else found.unstable


def _margins(found: Spectrum) -> np.ndarray:
    """How near the axis the nearest real root is, and the nearest complex one."""
    is_real = found.deciding.imag == 0
    return np.array([np.abs(found.excess[part]).min(initial=np.inf) for part in (is_real, ~is_real)])


def _with_near_misses(along: Continuation, nodes: list[Node]) -> list[Node]:
    """With more nodes where a root turns back near the axis, since it may cross it twice within one step."""
    for _ in range(_MOST_HALVINGS):
        steps = set()
        for index in range(1, len(nodes) - 1):
            spectra = [node.spectrum for node in nodes[index - 1 : index + 2]]
            before, margin, after = map(_margins, spectra)
            turns_back = (margin < np.minimum(before, after)) & (2 * margin < np.maximum(before, after))
            if turns_back.any() and len({found.unstable for found in spectra}) == 1:
                steps |= {index - 1, index}
        middles = {index: along.middle(nodes[index], nodes[index + 1]) for index in steps}
        if not any(middles.values()):
            break
        nodes = [node for index, own in enumerate(nodes) for node in (own, middles.get(index)) if node is not None]
    return nodes


def _crossing_nodes(along: Continuation, before: Node, after: Node) -> list[Node]:
    found: list[Node] = []
    count = unstable_count(before.spectrum, after.spectrum)
    while count(before.spectrum) != count(after.spectrum) and len(found) < _MOST_CROSSINGS:
        earlier = count(before.spectrum)
        before = along.between(before, after, lambda node, earlier=earlier: count(node.spectrum) != earlier)  # type: ignore[misc]
        found.append(before)
    return found


def _established(nodes: list[Node]) -> slice:
    """Beside the disease-free state the slowest root is lost in rounding, so stability is read further along."""
    infected = np.array([node.balance.number_infected(node.point.x) for node in nodes])
    clear = np.flatnonzero((infected >= _ESTABLISHED * infected.max()) | nodes[0].balance.system.spec.signed)
    return slice(clear[0], clear[-1] + 1)


def examined(along: Continuation, path: Path, values: np.ndarray) -> Branch:
    """The branch with its special points. It has a node at each of `values`, so no change between them goes unseen."""
    folds = []
    nodes = path.nodes[:1]
    for before, after in zip(path.nodes, path.nodes[1:]):
        if (heading := before.tangent[-1]) * after.tangent[-1] < 0:
            folds.append(along.between(before, after, lambda node, heading=heading: node.tangent[-1] * heading < 0))  # type: ignore[misc]
            nodes.append(folds[-1])
        nodes.append(after)
    clear = _established(nodes)
    inner = along.with_values(_with_near_misses(along, nodes[clear]), values)

    special = [(Crossing(FOLD, np.nan), fold) for fold in folds]
    marked = inner[:1]
    stable = []
    for before, after in zip(inner, inner[1:]):
        change = abs(before.spectrum.unstable - after.spectrum.unstable)
        is_explained_by_fold = (before in folds or after in folds) and change <= 1
        crossing_nodes = [] if is_explained_by_fold else _crossing_nodes(along, before, after)
        special += [(crossing(node.spectrum), node) for node in crossing_nodes]
        marked += [*crossing_nodes, after]
        # At a special point a root is on the axis, so each stretch's stability is read at its other end if need be.
        first = after if before in folds and not crossing_nodes else before
        readings = [first, *crossing_nodes[:-1], after] if crossing_nodes else [first]
        stable += [bool(node.spectrum.stable) for node in readings]
    special = [(kind, node) for kind, node in special if kind.kind != BRANCH_POINT or not along.is_among(node, folds)]
    stable.append(bool(inner[-1].spectrum.stable))
    head = nodes[: clear.start]
    tail = nodes[clear.stop :]
    return Branch(along, path, head + marked + tail, stable[:1] * len(head) + stable + stable[-1:] * len(tail), special)


def direction(system: Collocation) -> str:
    """Whether the branch that leaves the disease-free state, at a system on its threshold, is forward or backward.

    It is backward if a little more infection makes each case more productive.
    """
    balance = steady_states.endemic_balance(system)
    people = balance.size(steady_states.disease_free(system).x[:, balance.rows]) + balance.population
    gains = []
    for force in people * np.array(_PROBING_FORCES):
        point, status = relax(balance, seeded(balance), force)
        gains.append(balance.number_infected(point.x) / force if status == Status.SETTLED else np.nan)
    if gains[1] > gains[0] + _REAL_GAIN:
        return BACKWARD
    return FORWARD if gains[1] < gains[0] - _REAL_GAIN else THRESHOLD
