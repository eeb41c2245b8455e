"""Another unit of time, another unit for one compartment, or another origin of time changes the results in that way."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from answers import FEW, assert_same_course, assert_same_long_run, cases_of, course, first_times, long_run
from hypothesis import given
from hypothesis import strategies as st

import hivjax as hj

FACTORS = st.sampled_from([1e3, 1 / 365.25, 1e-6, 12.0, 1e7])


@cache
def template(shape, parameters, compartment, origin):
    """Its time is `origin` + the usual time / `speed`. One of its `compartment` is `unit` of the usual ones.

    No flow joins that compartment to another, since a flow has one unit at both ends.
    """

    def flows(t, y, p):
        usual = {name: y[name] * (p.unit if name == compartment else 1) for name in shape.initial}
        found = {}
        for name, flow in shape.flows((t - origin) * p.speed, usual, p).items():
            unit = p.unit if compartment and compartment in (flow.source, flow.target) else 1
            found[name] = replace(flow, rate=flow.rate * p.speed / unit)
        return found

    return hj.Model(
        flows,
        initial=shape.initial | ({compartment: lambda p: p[f"start_{compartment}"] / p.unit} if compartment else {}),
        parameters=dict.fromkeys((*parameters, "speed", "unit"), 1.0),
        infected=shape.infected,
        start=origin,
        period=shape.period and (lambda p: p.period / p.speed),
    )


def check(case, speed=1.0, compartment=None, unit=1.0, origin=0.0, analysed=True):
    names = list(case.shape.initial)
    times = first_times(case)
    usual = template(case.shape, tuple(case.values), compartment, 0.0).replace(case.values)
    other = template(case.shape, tuple(case.values), compartment, origin)
    other = other.replace(case.values | {"speed": speed, "unit": unit})
    units = np.where(np.array(case.shape.names) == compartment, unit, 1.0)
    assert_same_course(units * course(other, names, origin + times / speed), course(usual, names, times))
    if analysed:
        tolerance = 1e-5 if case.shape.period else 1e-6
        assert_same_long_run(long_run(other, names, units=units, speed=speed), long_run(usual, names), tolerance)


@FEW
@given(cases_of("within_host", 1), FACTORS)
def test_the_unit_of_time(case, speed):
    check(case, speed=speed, compartment="v")


@FEW
@given(cases_of("within_host", 1), FACTORS)
def test_the_unit_of_virus(case, unit):
    check(case, compartment="v", unit=unit)


@FEW
@given(cases_of("seasons", 0))
def test_the_origin_of_time_in_a_seasonal_run(case):
    check(case, origin=1990.37, analysed=False)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "shape"), [("groups", 1), ("pairs", 1), ("seasons", 1)])
@FEW
@given(data=st.data())
def test_the_unit_and_origin_of_time_in_each_family(family, shape, data):
    case = data.draw(cases_of(family, shape))
    check(case, speed=data.draw(FACTORS))
    check(case, origin=1990.37 if case.shape.period else -41.6)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "compartment"), [(2, "z"), (6, "w"), (9, "v")])
@FEW
@given(data=st.data())
def test_both_units_within_a_host(shape, compartment, data):
    case = data.draw(cases_of("within_host", shape))
    check(case, speed=data.draw(FACTORS), compartment=compartment, unit=data.draw(FACTORS))
