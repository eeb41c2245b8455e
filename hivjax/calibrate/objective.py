"""The loss of a fit, with its gradient and Gauss-Newton curvature, for many parameter sets and data sets at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.calibrate.likelihoods import Term, log_prior
from hivjax.calibrate.observations import Link
from hivjax.calibrate.optimise import Point
from hivjax.calibrate.space import Space
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values
from hivjax.solve.grid import halved
from hivjax.solve.layout import Rows, each_member, members_first, members_last
from hivjax.solve.plan import Frame, Plan, prepare
from hivjax.solve.reach import Reach
from hivjax.solve.runner import fits_cache, integrate_checked, stepped_nodes
from hivjax.solve.simulate import Job
from hivjax.solve.slopes import with_slopes
from hivjax.solve.system import record_rows
from hivjax.solve.tiles import Tiling, over_members

_DATA = " data"  # the key under which a member's observations travel with its parameters
_USUAL_MEMBERS = 1024  # one tiling serves every evaluation, however many members are still active
_UNSTABLE = 0.1  # a run with a larger error estimate counts as failed


class Reader(NamedTuple):
    """How one series' predictions are read from a run."""

    recorded: str
    scale: str
    ends: tuple[int, ...]
    starts: tuple[int, ...] | None  # for counts per period
    term: Term


@dataclass(frozen=True)
class _Static:
    plan: Plan
    reach: Reach
    readers: tuple[Reader, ...]
    free: tuple[tuple[str, tuple[int, ...]], ...]
    priors: tuple[tuple[str, tuple], ...]


def read_predictions(readers: Sequence[Reader], series: Mapping[str, Array], values: Values, xp: Any = jnp) -> Array:
    """(slots, members), from recorded series as (times, members)."""
    parts = []
    for recorded, scale, ends, starts, _ in readers:
        seen = series[recorded][np.array(ends)] - (0 if starts is None else series[recorded][np.array(starts)])
        parts.append(seen * xp.reshape(values[scale], (1, -1)))
    return xp.concatenate(parts)


def _predict(static: _Static, values: Values, frame: Frame) -> tuple[Array, Array]:
    extra = {_DATA, *(reader.scale for reader in static.readers)}
    run, valid = integrate_checked(
        (static.plan, static.reach), {n: v for n, v in values.items() if n not in extra}, frame
    )
    rows = record_rows(static.plan.spec, static.plan.record)
    series = {reader.recorded: run.records[:, rows.spans[reader.recorded].start] for reader in static.readers}
    return read_predictions(static.readers, series, values), valid & (run.error < _UNSTABLE) & ~jnp.isfinite(
        run.failed_at
    )


def _by_series(readers: Sequence[Reader], predicted: Array, data: Array) -> list[tuple]:
    """For each series: its term, what turns predictions into expected values, the values, their sides and spreads."""
    cuts = np.cumsum([len(reader.ends) for reader in readers])[:-1]
    pieces = zip(readers, jnp.split(predicted, cuts), jnp.split(data, cuts, axis=1))
    return [
        (r.term, m, spread if r.term.likelihood == "binomial" else 1.0, y, side, spread)
        for r, m, (y, side, spread) in pieces
    ]


def _prior_loss(static: _Static, x: Array) -> Array:
    spans = Rows(dict(static.free)).spans
    return -sum((log_prior(form, x[spans[name]]).sum() for name, form in static.priors), jnp.zeros(()))


def _score(static: _Static, x: Array, predicted: Array, slopes: Array, data: Array) -> dict[str, Array]:
    """One member's loss and its derivatives. A spread that is estimated is at its best, so it adds no gradient."""
    loss, pulls, weights, spreads, expected = jnp.zeros(()), [], [], [], []
    for term, m, factor, y, side, given in _by_series(static.readers, predicted, data):
        spread = term.best_spread(m * factor, y, side, given)
        own, pull = jax.value_and_grad(lambda m, *rest, term=term: term.losses(m, *rest).sum())(
            m * factor, y, side, spread
        )
        loss += own
        pulls.append(pull * factor)
        weights.append(term.curvatures(m * factor, y, side, spread) * factor**2)
        spreads.append(spread)
        expected.append(m * factor)
    slopes = jnp.where(jnp.isnan(data[0])[None], 0, slopes)
    prior_pull, prior_bend = jax.jvp(jax.grad(lambda x: _prior_loss(static, x)), (x,), (jnp.ones_like(x),))
    curvature = jnp.sum(slopes[:, None] * (slopes * jnp.concatenate(weights)[None])[None], axis=-1)
    return {
        "misfit": loss,
        "loss": loss + _prior_loss(static, x),
        "gradient": jnp.sum(slopes * jnp.concatenate(pulls)[None], axis=-1) + prior_pull,
        "curvature": curvature + jnp.diag(jnp.maximum(prior_bend, 0)),
        "expected": jnp.concatenate(expected),
        "spread": jnp.concatenate(spreads),
    }


def _evaluate(static: _Static, values: Values, frame: Frame) -> dict[str, Array]:
    rows = Rows(dict(static.free))
    predicted, slopes, ok = with_slopes((_predict, static, tuple(rows.spans)), values, frame)
    x = rows.join(values, len(ok), float)
    scores = each_member(lambda *args: _score(static, *args), *members_first((x, predicted, slopes)), values[_DATA])
    return {**members_last(scores), "ok": ok}


@dataclass(frozen=True, eq=False)
class Objective:
    """`data` is (data sets, 3, slots): values, sides and spreads, on the union of the data sets' times."""

    spec: Spec
    fixed: Values
    space: Space
    priors: tuple[tuple[str, tuple], ...]
    job: Job
    readers: tuple[Reader, ...]
    times: tuple[np.ndarray, ...]  # of each series' slots
    data: np.ndarray
    nodes: np.ndarray
    tiling: Tiling

    @classmethod
    def of(
        cls,
        spec: Spec,
        fixed: Values,
        space: Space,
        priors: Mapping[str, tuple],
        data_sets: Sequence[Sequence[Link]],
        t0: float,
        dt: float | None,
    ) -> "Objective":
        by_series = list(zip(*data_sets))
        spans = [
            np.unique(np.concatenate([np.column_stack([k.series.t, k.ends(k.series.t)]) for k in links]), axis=0)
            for links in by_series
        ]
        times = np.unique(np.concatenate(spans))
        readers, blocks = [], []
        for links, span in zip(by_series, spans):
            block = np.tile(np.array([np.nan, 0, 1])[None, :, None], (len(links), 1, len(span)))
            slot_of = {tuple(pair): slot for slot, pair in enumerate(span.tolist())}
            for own, link in zip(block, links):
                slots = [slot_of[pair] for pair in zip(link.series.t.tolist(), link.ends(link.series.t).tolist())]
                own[:, slots] = link.series.value, link.series.above * 1.0 - link.series.below, link.spreads()
            first = links[0]
            starts, ends = map(tuple, np.searchsorted(times, span.T).tolist())
            term = Term(first.likelihood, first.estimates_spread, bool(block[:, 1].any()))
            readers.append(
                Reader(first.recorded, first.scale_name, ends, starts if first.observed.kind == "count" else None, term)
            )
            blocks.append(block)
        size = len(space.low)
        corners = np.concatenate([np.zeros((1, size)), np.ones((1, size)), np.eye(size), 1 - np.eye(size)])
        own_values = {name: value for name, value in fixed.items() if not any(name == r.scale for r in readers)}
        moving = {name: v for name, v in space.named(space.values(corners)).items() if name in own_values}
        job = Job.of(
            spec, Batch(own_values | moving, tuple(moving)), times, t0=t0, outputs=[r.recorded for r in readers]
        )
        step = dt or (spec.step and 2 * spec.step) or (1.0 if job.request.span == 0 else None)
        nodes = stepped_nodes(job.request, step) if step else replace(job, rtol=1e-4).fixed_nodes(Batch(own_values))
        tiling = Tiling.of(_USUAL_MEMBERS, max(1, fits_cache(job.request) // 4))
        slot_times = tuple(span[:, 0] for span in spans)
        return cls(
            spec,
            fixed,
            space,
            tuple(priors.items()),
            job,
            tuple(readers),
            slot_times,
            np.concatenate(blocks, 2),
            nodes,
            tiling,
        )

    def finer(self) -> "Objective":
        return replace(self, nodes=halved(self.nodes))

    def _program(self) -> tuple[_Static, Frame]:
        plan, frame = prepare(self.job.request, self.nodes, self.space.names, differentiable=True)
        return _Static(plan, self.job.request.reach, self.readers, self.space.shapes, self.priors), frame

    def scores(self, u: np.ndarray, owners: np.ndarray) -> dict[str, np.ndarray]:
        """Derivatives are with respect to the parameters themselves."""
        members = {**self.space.named(self.space.values(u)), _DATA: self.data[owners]}
        static, frame = self._program()
        return over_members(_evaluate, static, Batch({**self.fixed, **members}, tuple(members)), frame, self.tiling)

    def __call__(self, u: np.ndarray, owners: np.ndarray) -> Point:
        scores, slopes = self.scores(u, owners), self.space.slopes(u)
        with np.errstate(invalid="ignore", over="ignore"):
            gradient, curvature = (
                scores["gradient"] * slopes,
                scores["curvature"] * slopes[:, None] * slopes[:, :, None],
            )
            ok = scores["ok"] & np.isfinite(scores["loss"] + gradient.sum(1) + curvature.sum((1, 2)))
        return Point(
            u,
            np.where(ok, scores["loss"], np.inf),
            np.where(ok[:, None], gradient, 0),
            np.where(ok[:, None, None], curvature, 0),
        )

    def traced_loss(self, u: Array, data: Array, spreads: Sequence[Array | None] | None = None) -> Array:
        """One member's loss as a JAX function, with the given `spreads` or else the best ones."""
        static, frame = self._program()
        x = self.space.values(u, jnp)
        values = {name: jnp.asarray(value)[None] for name, value in {**self.fixed, **self.space.named(x)}.items()}
        predicted, ok = _predict(static, values, jax.tree.map(jnp.asarray, frame))
        loss = _prior_loss(static, x)
        for i, (term, m, factor, y, side, given) in enumerate(_by_series(self.readers, predicted[:, 0], data)):
            spread = spreads[i] if spreads and spreads[i] is not None else term.best_spread(m * factor, y, side, given)
            loss += term.losses(m * factor, y, side, spread).sum()
        return jnp.where(ok[0], loss, jnp.inf)

    def exact_expected(self, u: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The expected values, as (members, slots), with steps chosen to meet a tight tolerance."""
        values = {**self.fixed, **self.space.named(self.space.values(u))}
        own = {name: value for name, value in values.items() if not any(name == r.scale for r in self.readers)}
        batch = Batch(own, tuple(name for name in self.space.names if name in own))
        names = [reader.recorded for reader in self.readers]
        solution = Job.of(self.spec, batch, self.job.times, t0=self.job.request.t0, outputs=names, rtol=1e-6).solve(
            batch
        )
        series = {name: np.atleast_2d(solution[name]).T * np.ones(len(u)) for name in names}
        binomial = np.concatenate([np.full(len(r.ends), r.term.likelihood == "binomial") for r in self.readers])
        return read_predictions(self.readers, series, values, np).T * np.where(binomial, self.data[owners, 2], 1)

    def split(self, slots: np.ndarray) -> list[np.ndarray]:
        """One part for each series, from slots on the last axis."""
        return np.split(slots, np.cumsum([len(times) for times in self.times])[:-1], axis=-1)
