"""A counter, or a parameter that nothing reads, changes nothing else."""

from functools import cache

import pytest
from answers import FEW, assert_same_course, assert_same_long_run, cases_of, course, first_times, long_run
from hypothesis import given
from hypothesis import strategies as st

import hivjax as hj

SIZES = st.sampled_from([1e12, 0.0, 1e-6])


@cache
def template(shape, parameters, counted):
    """`total` counts a flow. If the flow led to the outside it now ends there, and otherwise it is copied."""

    def flows(t, y, p):
        found = shape.flows(t, y, p)
        flow = found[counted]
        if flow.target is None:
            return found | {counted: hj.Flow(flow.source, "total", flow.rate)}
        return found | {"counting": hj.Flow(None, "total", flow.rate)}

    return hj.Model(
        flows,
        initial={"total": "start_total"} | shape.initial,
        parameters=dict.fromkeys(("unread", *parameters, "start_total"), 0.5),
        infected=shape.infected,
        period=shape.period,
    )


def check(case, counted, start, unread):
    names = list(case.shape.initial)
    times = first_times(case)
    other = template(case.shape, tuple(case.values), counted)
    other = other.replace(case.values | {"start_total": start, "unread": unread})
    assert_same_course(course(other, names, times), course(case.model, names, times))
    assert_same_long_run(long_run(other, names), long_run(case.model, names), 1e-5 if case.shape.period else 1e-6)


@FEW
@given(cases_of("within_host", 1), SIZES, SIZES)
def test_a_count_of_dead_cells_and_an_unread_parameter(case, start, unread):
    check(case, "lysis", start, unread)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shape", "counted"),
    [
        ("within_host", 8, "lysis"),
        ("groups", 0, "infection_1"),
        ("groups", 4, "deaths_I_0"),
        ("pairs", 1, "infection"),
        ("seasons", 0, "recovery"),
    ],
)
@FEW
@given(data=st.data())
def test_both_in_each_family(family, shape, counted, data):
    check(data.draw(cases_of(family, shape)), counted, data.draw(SIZES), data.draw(SIZES))
