"""Choosing the chains that stand for a batch's distributed delays.

How well a chain fits a kernel says only roughly what error it causes in a model. So this gives ever better ones, and
`methods.py` takes the first whose pilot agrees with that of the next.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.batch import Batch
from hivjax.model.kernels import Window
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.quadrature import panel_rule
from hivjax.runtime.tiles import map_members
from hivjax.solve.memory import chains
from hivjax.solve.memory.chains import Chain, UnitWindow
from hivjax.solve.request import Request

_PILOT = 26  # members, besides those whose kernels are extreme
_AIMS = (10.0, 0.3, 0.01, 3e-4)  # misfits, in `rtol`. The error in a slow model is some hundredths of the misfit
_UNCHECKED_AIM = 0.3  # a model must be much faster than its delay for the error to pass the misfit
_LEAST_GAIN = 4.0  # a chain can check another if it fits this much better
_STAGES = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_RATES = tuple(2 ** (k / 2) for k in range(-1, 11))  # times the mean lag
_MOST_GAINS = 128  # more would be fitted to too few frequencies
_FREE_RATE = 3.0  # times the mean lag. A faster chain needs shorter steps than the model is likely to
_OTHER_WORK = 6  # a step costs about as much as this many stages without them
_MOST_WIDTHS = 50.0  # the ratio of the widest window to the narrowest, which sets the steps of all
_SAME_SHARE = 1e-12  # corners at shares of the window that differ by less are at the same
_SURVEY_TILE = 64


class Survey(NamedTuple):
    """Of one kernel, for each member. Lags are shares of the window."""

    width: Float[Array, " members"]
    mean: Float[Array, " members"]
    deviation: Float[Array, " members"]
    corners: Float[Array, "members corners"]

    def extremes(self) -> list[int]:
        measures = (self.mean, self.deviation, self.deviation / self.mean)
        return [int(pick(measure)) for measure in measures for pick in (np.argmin, np.argmax)]


def misfit_of(request: Request) -> float:
    return max((float(chain.misfit) for chain in request.chains if chain is not None), default=np.inf)


def _survey(kernel: Window, values: Values, _: None) -> Survey:
    p = constants(values)
    edges = jnp.stack([evaluate(edge, p) for edge in kernel.edges])
    width = edges[1] - edges[0]
    lags, weights = kernel.rule(p, edges, kernel.least_panels, jnp.zeros(0))
    shares = (lags - edges[0]) / width
    mean = weights @ shares
    corners = jnp.array([evaluate(corner, p) for corner in chains.corners(kernel)], float)
    return Survey(width, mean, jnp.sqrt(weights @ (shares - mean) ** 2), (corners - edges[0]) / width)


class ChainChoice:
    """The chains that a batch could have, for the kernels that would otherwise need quadrature."""

    def __init__(self, request: Request, batch: Batch) -> None:
        self.request = request
        self.batch = batch
        kernels = enumerate(zip(request.spec.kernels, request.reach.kernels))
        windows = {i: kernel for i, (kernel, reach) in kernels if isinstance(kernel, Window) and not reach.running_step}
        # Chains are filled by a rule that sees no step in the history, and are too stiff for the fractional steppers.
        is_possible = not request.history.slots and not request.spec.is_fractional
        self.windows = windows if is_possible else {}
        self.surveys = {i: map_members(_survey, own, batch, fits_cache=_SURVEY_TILE) for i, own in self.windows.items()}
        extremes = [member for survey in self.surveys.values() for member in survey.extremes()]
        self.pilot = batch.take(np.union1d(batch.sample(_PILOT), extremes).astype(int)) if self.windows else batch

    def fastest_rate(self, request: Request) -> float:
        """Of the chains in one of the `requests`."""
        rates = [(chain, self.surveys[i]) for i, chain in enumerate(request.chains) if chain is not None]
        return max(float(chain.rate / survey.width.min()) for chain, survey in rates)

    def requests(self) -> Iterator[Request]:
        """With ever better chains, as long as there are any. One that is exact for the purpose may come twice."""
        exact = _AIMS[-1] * self.request.rtol
        needed = np.inf  # the misfit with which the next can check the last
        for aim in _AIMS:
            request = self._aiming_at(min(aim * self.request.rtol, needed))
            if not request.chains or not misfit_of(request) <= needed:
                return
            yield request
            needed = max(misfit_of(request) / _LEAST_GAIN, exact)

    def unchecked(self, rtol: float) -> Request | None:
        """With chains that fit so well that they need no pilot, if there are such."""
        if self.request.reach.history_jumps or self.request.spec.pulses:  # a jump makes the error some times the misfit
            return None
        request = self._aiming_at(_UNCHECKED_AIM * rtol)
        return request if misfit_of(request) <= _UNCHECKED_AIM * rtol else None

    def _aiming_at(self, aim: float) -> Request:
        """It has no chains unless every one of the kernels can have one."""
        fits = {index: _cheapest(*target, aim) for index, target in self._targets.items()}
        return self._with(fits) if fits else self.request

    @cached_property
    def _targets(self) -> dict[int, tuple[UnitWindow, Float[np.ndarray, "rows pilot"]]]:
        targets = {}
        for index in self.windows:
            if (shape := self._shape(index)) is None or (transforms := self._transforms(index, shape)) is None:
                return {}
            targets[index] = shape, transforms
        return targets

    def _shape(self, index: int) -> UnitWindow | None:
        width, mean, _, corners = self.surveys[index]
        if not (0 < width.max() <= _MOST_WIDTHS * width.min() and mean.min() > 0):
            return None
        if np.abs(corners - corners[0]).max(initial=0) > _SAME_SHARE:
            return None
        shares = tuple(corners[0].tolist())
        taps = (0.0, *shares[: len(chains.taps(self.windows[index])) - 2], 1.0)
        typical = np.sqrt(mean.min() * mean.max())
        return UnitWindow(taps=taps, corners=shares, mean=float(2 ** (np.round(4 * np.log2(typical)) / 4)))

    def _transforms(self, index: int, shape: UnitWindow) -> Float[np.ndarray, "rows pilot"] | None:
        """The weighted transforms of the pilot's kernels, or None if the nodes do not resolve their densities."""
        nodes, masses, transform = chains.quadrature(shape)
        finer_nodes, finer_masses = map(np.asarray, panel_rule(shape.panel_edges, 2 * chains.NODES_PER_PANEL))
        both = np.concatenate([nodes, finer_nodes])
        normalised = partial(chains.density_at, self.windows[index], both, np.pad(masses, (0, len(finer_nodes))))
        density, finer = np.split(self.pilot.each(lambda values: normalised(constants(values))), [len(nodes)], axis=1)
        if not np.abs(finer @ finer_masses - 1).max() <= self.request.rtol / _LEAST_GAIN:
            return None
        return chains.weighted(transform) @ density.T

    def _with(self, fits: dict[int, Chain]) -> Request:
        request = self.request
        reaches = list(request.reach.kernels)
        for index in fits:
            first_tap = chains.earlier_taps(self.windows[index])[0]
            reaches[index] = replace(reaches[index], first_tap=float(self.batch.evaluate(first_tap).min()))
        return replace(
            request,
            chains=tuple(fits.get(index) for index in range(len(reaches))),
            reach=replace(request.reach, kernels=tuple(reaches)),
        )


def _cheapest(shape: UnitWindow, transforms: Float[np.ndarray, "rows pilot"], aim: float) -> Chain:
    """The chain that takes the least work for a misfit of `aim`, or else the one that fits best."""
    aim = 2.0 ** np.floor(np.log2(aim))  # so that similar calls share their fits
    sizes = [stages for stages in _STAGES if stages * len(shape.taps) <= _MOST_GAINS]
    by_work = sorted(itertools.product(sizes, _RATES), key=lambda own: (own[0] + _OTHER_WORK) * max(own[1], _FREE_RATE))
    tried = []
    for stages, rate in by_work:
        problem = chains.least_squares(shape, stages, rate / shape.mean, aim)
        misfits = np.linalg.norm(problem.basis @ problem.gains(transforms) - transforms, axis=0)
        tried.append((float(misfits.max()), stages, rate))
        if tried[-1][0] <= aim:
            break
    misfit, stages, rate = min(tried)
    return chains.fitted(shape, stages, rate / shape.mean, aim)._replace(misfit=np.asarray(misfit))
