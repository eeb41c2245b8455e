"""A switch in time gives the same answers as a `Step`, a comparison or `mod`, whether or not it is declared."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from answers import FEW, assert_same_course, assert_same_long_run, cases_of, course, first_times, long_run
from families import seasons
from hypothesis import given
from hypothesis import strategies as st

import hivjax as hj

LONG = 100  # periods, which is far beyond the last time asked for
ONCE = {
    "comparison": lambda t, p: t >= p.opens,
    "mod": lambda t, p: jnp.mod(t, LONG * p.period) >= p.opens,
}
EVERY_PERIOD = seasons.WINDOWS | {
    "floor": lambda t, p: jnp.floor((t - p.opens) / p.period) - jnp.floor((t - p.opens - p.width) / p.period),
    "cosine": lambda t, p: (
        jnp.cos(2 * jnp.pi * (t - p.opens - p.width / 2) / p.period) > jnp.cos(jnp.pi * p.width / p.period)
    ),
}
EDGES = ("opens", lambda p: jnp.mod(p.opens + p.width, p.period))
CAMPAIGNS = cases_of("seasons", 0)
WAVES = cases_of("seasons", 1)


@cache
def template(shape, parameters, is_open, switches, period):
    return hj.Model(
        lambda t, y, p: shape.flows_when(is_open(t, p), y, p),
        initial=shape.initial,
        parameters=dict.fromkeys((*parameters, "is_open"), 0.5),
        infected=shape.infected,
        switches=switches,
        period=period,
    )


def written(case, is_open, switches=(), period=None):
    return template(case.shape, tuple(case.values), is_open, switches, period).replace(case.values)


def by_parameter(t, p):
    return p.is_open


def check_once(case, writing, declared, frozen=False):
    names = case.shape.names
    opens = case.values["opens"]
    times = np.sort(np.append(first_times(case), opens))
    step = written(case, by_parameter).replace({"is_open": hj.Step(0, 1, at=opens)})
    other = written(case, ONCE[writing], ("opens",) * declared)
    assert_same_course(course(other, names, times), course(step, names, times))
    for at in (0.99 * opens, 1.01 * opens) * frozen:
        assert_same_long_run(long_run(other, names, at=at), long_run(step, names, at=at))


def check_every_period(case, writing, declared, analysed=True):
    names = case.shape.names
    times = first_times(case)
    usual = written(case, EVERY_PERIOD["shifted"], EDGES, "period")
    other = written(case, EVERY_PERIOD[writing], EDGES * declared, "period")
    assert_same_course(course(other, names, times), course(usual, names, times))
    assert hj.r0(other) == pytest.approx(hj.r0(usual), rel=1e-5)
    if analysed:
        assert_same_long_run(long_run(other, names), long_run(usual, names), tolerance=1e-5)


@FEW
@given(CAMPAIGNS, st.sampled_from(["mod", "comparison"]))
def test_a_step_that_is_not_declared(case, writing):
    check_once(case, writing, declared=False)


@FEW
@given(CAMPAIGNS)
@pytest.mark.slow
def test_a_window_that_is_not_declared(case):
    check_every_period(case, "two comparisons", declared=False, analysed=False)


@pytest.mark.slow
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("writing", ONCE)
@FEW
@given(case=WAVES)
def test_every_writing_of_a_step(case, writing, declared):
    check_once(case, writing, declared, frozen=not declared)


@pytest.mark.slow
@pytest.mark.parametrize(("writing", "declared"), [*((name, False) for name in EVERY_PERIOD), ("cosine", True)])
@FEW
@given(case=WAVES)
def test_every_writing_of_a_window(case, writing, declared):
    check_every_period(case, writing, declared)
