"""Thresholds and stability of models that a user wrote, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw
from support import SIR, assert_close, model_of

import hivjax as hj

CLOSED = model_of(SIR)


def infection_only(rate, loss="g", top="", more=""):
    return model_of(f"""
infected = ["I"]
{top}
[initial]
I = 1
[parameters]
b = 0.9
g = 0.5
tau = 1.3
[flows]
infection = {{ to = "I", rate = "{rate}", new_infection = true }}
loss = {{ from = "I", rate = "({loss}) * I" }}
{more}
""")


def test_closed_population():
    assert hj.r0(CLOSED) == pytest.approx(2)
    assert hj.disease_free(CLOSED) == pytest.approx({"S": 1000, "I": 0, "R": 0})
    outbreak = hj.analyze(CLOSED)
    assert (outbreak.verdict, outbreak.equilibrium) == ("dies out", None)
    assert "outbreak" in outbreak.reason
    sol = hj.simulate(CLOSED, times=[0, 20])
    np.testing.assert_allclose(hj.effective_r(CLOSED, times=[0, 20]), 2 * sol["S"] / 1000, rtol=1e-6)


def test_an_equilibrium_and_its_derivative_keep_a_conserved_total():
    model = model_of(SIR + 'waning = { from = "R", to = "S", rate = "0.1 * R" }')
    assert hj.equilibrium(model) == pytest.approx({"S": 500, "I": 500 / 3.5, "R": 1250 / 3.5}, rel=1e-7)
    slopes = hj.derivatives(model, "equilibrium:I", wrt=["beta", "S.initial"])
    assert slopes == pytest.approx({"beta": 1000 / 3.5, "S.initial": 0.5 / 3.5}, rel=1e-6)


def test_periodic_rates():
    model = infection_only("b * (1 + 0.8 * sin(2 * pi * t)) * I", "g * (1 + 0.5 * cos(4 * pi * t))", "period = 1")
    assert hj.thresholds(model) == pytest.approx({"R0": 1.8, "growth_rate": 0.4}, rel=1e-7)


def test_bacaer_seasonal_vector_model():
    model = model_of("""
infected = ["E", "I", "e", "i"]
period = 360
[initial]
E = 0
I = 1
e = 0
i = 0
[flows]
bites = { to = "E", rate = "(1.2 / 7) * (0.53 + 0.47 * cos(2 * pi * t / 360)) * i", new_infection = true }
[equations]
E = "-(1/7 + 1/30) * E"
I = "E / 7 - I / 30"
e = "I / 4 - e / 4"
i = "e / 4 - i / 7"
""")
    assert hj.r0(model) == pytest.approx(3.389, abs=5e-4)


def test_discrete_and_distributed_delays():
    discrete = hj.growth_rate(infection_only("b * lag(I, tau)"), {"tau": [0, 1.3, 40], "b": [0.9, 0.9, 0.01]})
    expected = [0.4, *(lambertw(b * tau * np.exp(0.5 * tau)).real / tau - 0.5 for b, tau in ((0.9, 1.3), (0.01, 40)))]
    np.testing.assert_allclose(discrete, expected, rtol=1e-8)
    spread = brentq(lambda r: 0.9 * (1 - np.exp(-1.3 * r)) / (1.3 * r) - 0.5 - r, 0.01, 1)
    assert hj.growth_rate(infection_only("b * spread(I, uniform(0, tau))")) == pytest.approx(spread, rel=1e-8)


def test_pulses_together_with_a_delay():
    model = infection_only("b * lag(I, tau)", more='[pulses]\ncull = { every = 2, set = { I = "0.6 * I" } }')
    late = hj.simulate(model, times=[60, 62], dt=0.05)["I"]
    assert hj.growth_rate(model) == pytest.approx(np.log(late[1] / late[0]) / 2, rel=1e-5)
    balanced = hj.simulate(model, {"b": 0.9 / hj.r0(model)}, times=[60, 62], dt=0.05)["I"]
    assert balanced[1] == pytest.approx(balanced[0], rel=1e-5)


def test_pulse_vaccination_uses_the_disease_free_orbit():
    model = model_of(
        SIR
        + (
            'waning = { from = "R", to = "S", rate = "0.1 * R" }\n[pulses]\nshot '
            '= { every = 3, set = { S = "S / 2", R = "R + S / 2" } }'
        )
    )
    immune = 0.5 / (1 - 0.5 * np.exp(-0.3))  # just after a pulse
    assert hj.r0(model) == pytest.approx(2 * (1 - immune * (1 - np.exp(-0.3)) / 0.3), rel=1e-6)


def test_age_structure_with_susceptibles():
    def flows(t, y, p):
        return {
            "births": hj.Flow(None, "S", 1 - 0.1 * y.S),
            "infection": hj.Flow(
                "S", "I", y.S * y.I.integral(lambda age: 0.1 * age * jnp.exp(-age)), new_infection=True
            ),
            "loss": hj.Flow("I", None, y.I.rate(p.g)),
        }

    model = hj.Model(
        flows, initial={"S": 5, "I": hj.AgeStructured(lambda a: jnp.exp(-a))}, parameters={"g": 0.2}, infected=["I"]
    )
    assert hj.r0(model, {"g": 0.2}) == pytest.approx(1 / 1.2**2, rel=1e-6)


def test_hopf_point_of_mackey_glass():
    model = model_of(
        '[initial]\nx = 0.5\n[parameters]\ntau = 0.3\n[equations]\nx = "2 * lag(x, tau) / (1 + lag(x, tau)^10) - x"'
    )
    assert hj.hopf_point(model, "tau", (0.1, 1)) == pytest.approx(
        (np.arccos(-1 / 4) / np.sqrt(15), np.sqrt(15)), rel=1e-7
    )


@pytest.mark.slow
def test_the_hessian_of_r0_is_the_closed_forms():
    model = hj.load_model("vertical_delay")
    names = ["d", "tau", "gamma"]

    def closed_form(x):
        return (x[2] * 0.6 * jnp.exp(-x[0] * x[1]) + 1.43) / (x[0] + 0.1)

    x = np.array([0.02, 14, 0.15])
    found = jax.jit(jax.hessian(lambda x: hj.r0(model, dict(zip(names, x)))))(x)
    np.testing.assert_allclose(found, jax.hessian(closed_form)(x), rtol=1e-6, atol=1e-9)


def test_lapack_is_never_given_a_batch():
    """jaxlib can hang for ever on batched factorisations that run at once, but only now and then."""
    model = infection_only("b * (1 + 0.8 * sin(2 * pi * t)) * I", top="period = 1")
    with jax.default_device(jax.devices("cpu")[0]):
        text = jax.jit(jax.grad(lambda g: hj.r0(model, {"g": g}).sum())).lower(np.full(3, 0.5)).as_text()
    shapes = re.findall(r"@lapack_.*? : \(tensor<([\dx]+)xf64>", text)
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


def test_growth_rate_and_equilibrium_compose_with_transformations():
    model = infection_only("b * lag(I, tau) / (1 + I)")
    slopes = jax.jit(
        jax.vmap(jax.grad(lambda b: hj.growth_rate(model, {"b": b}) + hj.equilibrium(model, {"b": b})["I"]))
    )(np.array([0.9]))
    rate = lambertw(0.9 * 1.3 * np.exp(0.65)).real / 1.3 - 0.5
    assert slopes[0] == pytest.approx(1 / (np.exp(1.3 * rate) + 0.9 * 1.3) + 2, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: hj.load_model("national"), "neither constant nor periodic.*at=TIME"),
        (lambda: infection_only("b * (t < 1000) * I", top="period = 1"), "neither constant nor periodic"),
        (lambda: infection_only("b * exp(-t / 50) * I", top="period = 1"), "do not repeat"),
        (lambda: infection_only("b * I + 1"), "no disease-free state"),
        (lambda: infection_only("b * I", "0"), "do not decline"),
        (lambda: model_of(SIR + 'births = { to = "S", rate = "0.01 * S + 1" }'), "no disease-free state"),
        (lambda: model_of(SIR.replace(", new_infection = true", "")), "new_infection"),
    ],
)
def test_where_there_is_no_threshold_it_is_said(model, message):
    with pytest.raises(hj.NoThresholdError, match=message):
        hj.r0(model())


def test_frozen_coefficients():
    model = infection_only("b * exp(-t / 50) * I")
    assert hj.r0(model, at=50) == pytest.approx(1.8 / np.e)
    assert hj.analyze(model).effective_r[100] == pytest.approx(1.8 / np.e**2)


def test_periodic_orbit_and_floquet_multipliers_with_a_delay():
    model = infection_only("b * (1 + 0.5 * sin(2 * pi * t)) * lag(I, tau) / (1 + I)", top="period = 1")
    orbit = hj.periodic_orbit(model)
    sol = hj.simulate(model, times=np.concatenate([orbit.t + 120, orbit.t[0] + np.array([40, 41])]), dt=0.02)["I"]
    assert_close(orbit["I"], sol[:-2], 1e-5)
    assert orbit.multipliers[0].real == pytest.approx((sol[-1] - sol[0]) / (sol[-2] - sol[0]), rel=1e-3)


def test_critical_values_maps_and_diagrams():
    np.testing.assert_allclose(hj.critical_value(CLOSED, "beta", params={"gamma": [0.1, 0.3]}), [0.1, 0.3])
    with pytest.raises(hj.HivjaxError, match="same side"):
        hj.critical_value(CLOSED, "beta", (1, 2))
    (curve,) = hj.r0_map(CLOSED, {"beta": np.linspace(0.1, 1, 4), "gamma": [0.2, 0.4]}).curves
    assert curve[[0, -1], 0] == pytest.approx(curve[[0, -1], 1])
    # I' = (b + 4 I) I (1 - I) - I has a backward bifurcation: at b = 0.5, 4 I^2 - 3.5 I + 0.5 = 0.
    table = hj.bifurcation(infection_only("(b + 4 * I) * I * (1 - I)", "1").replace(initial={"I": 0.9}), "b", [0.5])
    endemic = table[table["branch"] == "endemic"].sort_values("I")
    assert endemic["I"].tolist() == pytest.approx(sorted(np.roots([4, -3.5, 0.5])))
    assert endemic["stable"].tolist() == [False, True]


def test_reverse_mode_through_a_seasonal_delayed_threshold():
    model = infection_only("b * lag(I, tau)", "g").replace({"b": hj.Sinusoid(0.9, 0.3), "g": hj.Sinusoid(0.5, 0.1)})
    assert jax.grad(lambda g: jnp.log(hj.r0(model, {"g.mean": g, "g.amplitude": 0, "b.amplitude": 0})))(
        0.5
    ) == pytest.approx(-2)
