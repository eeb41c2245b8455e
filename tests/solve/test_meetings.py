"""Events on equalities. Each event counts its firings and adds up their times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import model_of

import hivjax as hj


def counting(conditions, head="", at_start=()):
    """Up = t, and Down = 20 - t."""
    names = "".join(f"n{i} = 0\nsum{i} = 0\n" for i in range(len(conditions)))
    pulses = "".join(
        f'e{i} = {{ when = "{text}", at_start = {str(text in at_start).lower()}, '
        f'set = {{ n{i} = "n{i} + 1", sum{i} = "sum{i} + t" }} }}\n'
        for i, text in enumerate(conditions)
    )
    return model_of(f"""{head}
    signed = true
    [initial]
    Up = 0
    Down = 20
    on = 0
    {names}
    [parameters]
    T = 7
    level = 5
    cover = {{ step = {{ before = 0, after = 1, at = 14 }} }}
    [define]
    late = "t > 14"
    [equations]
    Up = "1"
    Down = "-1"
    [pulses]
    flag = {{ at = 3, set = {{ on = "1" }} }}
    {pulses}""")


def assert_fires_at(cases, times, head="", at_start=(), **options):
    sol = hj.simulate(counting(cases, head, at_start), times=times, **options)
    assert sol.ok
    for i, (text, expected) in enumerate(cases.items()):
        assert sol[f"n{i}"].tolist() == [sum(at <= t for at in expected) for t in times], text
        assert sol[f"sum{i}"][-1] == pytest.approx(sum(expected), abs=1e-6), text


def test_sides_meet_from_either_side_and_within_other_conditions():
    cases = {
        "t == T": [7],
        "Up == level or Down == level": [5, 15],
        "mod(t, 7) == 0 and t <= 14": [0, 7, 14],
        "mod(t, 7) == 0 and late": [21],
        "mod(t, 7) == 0 and t != 14": [7, 21],
        "floor(t) == 3 and on == 1": [3],
    }
    assert_fires_at(cases, [0, 7, 14, 22], at_start=["mod(t, 7) == 0 and t <= 14"])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "implicit"}, {"dt": 2}, {"rtol": 1e-3}])
def test_more_meetings(options):
    cases = {
        "mod(t, 7) == 0 and t < 14": [7],
        "mod(t, 7) == 0 or t >= 14": [7, 14],
        "mod(t, 7) == 0 and cover == 1": [14, 21],
        "t == 14 and mod(t, T) == 0": [14],
        "mod(t, 7) == 3": [3, 10, 17],
        "mod(t, 7) == 7": [],
        "mod(Down, 7) == 0": [6, 13, 20],
        "abs(Up - 5) == 0": [5],
        "max(Down, 0) == 0": [20],
        "Up == 5 and Down > 16": [],
        "Up != 0": [0.0],
        "t != 5": [5],
        "not (Up == 5 or Up < 2)": [2, 5],
        "t == 0": [],
    }
    assert_fires_at(cases, [1, 7, 14, 22], **options)


def test_in_a_map_the_pulse_waits_for_a_step():
    cases = {
        "t == 5": [5],
        "t == 5.2": [5.5],
        "Up == level": [5],
        "Down * Down == 200": [6],
        "mod(t, 3) == 0 and t < 9": [3, 6],
        "mod(t, 2.2) == 0": [2.5, 4.5, 7, 9],
        "on == 1": [3],
    }
    assert_fires_at(cases, [5, 5.25, 6, 10], "discrete = 0.5")


@pytest.mark.parametrize("text", ["cos(2 * pi * t) == 1", "-1 == sin(Up)", "(t - 5)^2 == 0"])
def test_sides_that_only_touch_are_refused(text):
    with pytest.raises(hj.HivjaxError, match="touches"):
        hj.simulate(counting([text]), times=[1])


def bounces(level, stop):
    """X rises to the level and turns back there, until it is stopped."""
    model = hj.Model(
        lambda t, y, p: {"move": hj.Flow(None, "X", y.v * y.X)},
        initial={"X": 1, "v": 1},
        parameters={"level": 5.0, "stop": 2.0},
        signed=True,
        pulses={
            "turn": hj.Pulse(lambda t, y, p: {"v": -y.v}, when=lambda t, y, p: jnp.equal(y.X, p.level)),
            "halt": hj.Pulse(lambda t, y, p: {"v": 0.0}, when=lambda t, y, p: (t == p.stop) & (y.v < 0)),
        },
    )
    return hj.simulate(model, {"level": level, "stop": stop}, [2, 3])["X"][1]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_bounce_fires_once_and_the_times_carry_derivatives(mode):
    expected = jax.grad(lambda level, stop: level**2 * jnp.exp(-stop), (0, 1))(5.0, 2.0)
    np.testing.assert_allclose(mode(bounces, (0, 1))(5.0, 2.0), expected, rtol=1e-5)


@pytest.mark.slow
def test_meetings_at_one_time_have_their_own_derivatives():
    model = counting(["t == T", "mod(t, 7) == 0", "Up == level"])
    for output, expected in {"sum0": [1, 0], "sum1": [0, 0], "sum2": [0, 1]}.items():
        slopes = hj.derivatives(model, f"final:{output}", {"level": 7}, times=[7, 10])
        assert [slopes["T"], slopes["level"]] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_pulse_that_a_delay_brings_back_at_an_output():
    model = model_of("""
    initial = { on = 0, X = 0 }
    parameters = { T = 3 }
    equations = { X = "lag(on, 1)" }
    pulses = { begin = { when = "t == T", set = { on = "1" } } }
    """)
    assert hj.derivatives(model, "final:X", times=[3, 4, 6])["T"] == pytest.approx(-1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_on_the_calendar_for_many_members(dtype):
    model = counting(["mod(t - 1990, T) == 0 and t < 2011"], "start = 1990")
    sol = hj.simulate(model, {"T": [0.125, 1, 7, 30]}, [2000, 2020], dtype=dtype)
    assert sol["n0"].tolist() == [[80, 167], [10, 20], [1, 2], [0, 0]]
