"""Ensembles with gamma, tabulated and users' kernels, for which chains of exponentials stand in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp
from support import assert_close

import hivjax as hj

pytestmark = pytest.mark.slow

TIMES = np.array([0.5, 1.0, 2, 5, 20])
MEMBERS = 12
BETA = np.linspace(0.3, 0.8, MEMBERS)


def sis(kernel, of="I", **declarations):
    def flows(t, y, p, past):
        infection = p.beta * (1000 - y.I) * past.I / 1000
        return {"infection": hj.Flow(None, "I", infection), "recovery": hj.Flow("I", None, 0.2 * y.I)}

    parameters = {"beta": 0.5, "scale": 0.5, "h": 2.0}
    return hj.Model(
        flows,
        **({"initial": {"I": 10}, "parameters": parameters, "delays": {"I": hj.spread(of, kernel)}} | declarations),
    )


def test_an_erlang_kernel_is_a_chain_of_compartments():
    scales = np.linspace(0.2, 0.5, MEMBERS)
    sol = hj.simulate(sis(hj.Gamma(3, "scale", 20)), {"beta": BETA, "scale": scales}, TIMES)
    for found, beta, scale in zip(sol["I"], BETA, scales):

        def slope(t, y, beta=beta, scale=scale):
            return [beta * (1000 - y[0]) * y[3] / 1000 - 0.2 * y[0], *(-np.diff(y) / scale)]

        assert_close(found, solve_ivp(slope, (0, 20), [10.0] * 4, t_eval=TIMES, rtol=1e-11, atol=1e-11).y[0], 1e-6)


KERNELS = {
    "gamma": (hj.Gamma(2.5, 0.4, 2), stats.gamma(2.5, scale=0.4).pdf, (0, 2)),
    "singular": (hj.Gamma(0.6, 1, 2), stats.gamma(0.6).pdf, (0, 2)),
    "table": (hj.Tabulated([0.2, 0.7, 2], [1, 3, 0]), lambda s: np.interp(s, [0.2, 0.7, 2], [1, 3, 0]), (0.2, 2)),
    "own": (hj.Density(lambda s: jnp.exp(-4 * (s - 1) ** 2), 0.3, 2), lambda s: np.exp(-4 * (s - 1) ** 2), (0.3, 2)),
}


@pytest.mark.parametrize("name", KERNELS)
def test_growth_that_has_always_been_exponential_stays_so(name):
    kernel, density, window = KERNELS[name]
    mass = quad(density, *window, points=[0.7], epsabs=1e-13)[0]
    rates = np.linspace(0.05, 0.3, MEMBERS)
    gains = [
        rate * mass / quad(lambda s, r=rate: density(s) * np.exp(-r * s), *window, points=[0.7])[0] for rate in rates
    ]
    model = hj.Model(
        lambda t, y, p, past: {"growth": hj.Flow(None, "y", p.gain * past.y)},
        initial={"y": 1},
        parameters={"gain": 1.0, "rate": 0.1},
        history={"y": lambda t, p: jnp.exp(p.rate * t)},
        delays={"y": hj.spread("y", kernel)},
    )
    sol = hj.simulate(model, {"gain": gains, "rate": rates}, TIMES[:4], rtol=1e-5)
    for found, rate in zip(sol["y"], rates):
        assert_close(found, np.exp(rate * TIMES[:4]), 1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda: sis(hj.Gamma(1.5, "scale", "h"), pulses={"cull": hj.Pulse(lambda t, y, p: {"I": y.I / 2}, every=3)}),
        lambda: sis(hj.Uniform(0, "h"), of=lambda t, y, p: jnp.minimum(y.I, 40) * (1 + jnp.sin(t) / 2)),
        lambda: sis(
            hj.Gamma(2, "scale", "h"), initial={"I[group]": [10, 0]}, strata={"group": 2}, history={"I": [0, 1]}
        ),
    ],
    ids=["pulses", "a switch in a seasonal signal", "strata and a history that jumps"],
)
def test_an_ensemble_agrees_with_runs_on_fixed_steps_which_use_quadrature(model):
    model = model()
    members = {"beta": BETA, "h": np.linspace(1.5, 2.5, MEMBERS)}
    sol = hj.simulate(model, members, TIMES, rtol=1e-5, outputs=["I", "infection"])
    for member in (1, -2):
        values = {name: own[member] for name, own in members.items()}
        single = hj.simulate(model, values, TIMES, dt=0.05, outputs=sol.names)
        for name in sol.names:
            assert_close(sol[name][member], single[name], 1e-5)


def test_the_gradient_of_an_ensemble():
    model = sis(hj.Gamma(3, 0.4, 16), step=0.25)

    def exact(beta):
        def slope(t, y):
            return [beta * (1000 - y[0]) * y[3] / 1000 - 0.2 * y[0], *(-np.diff(y) / 0.4)]

        return solve_ivp(slope, (0, 10), [10.0] * 4, "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]

    slopes = jax.grad(lambda beta: hj.simulate(model, {"beta": beta}, [10.0])["I"].sum())(BETA)
    assert_close(slopes, [(exact(beta + 1e-5) - exact(beta - 1e-5)) / 2e-5 for beta in BETA], 1e-5)


def test_a_weibull_kernel_after_a_jump():
    density = hj.Density(lambda s: s**0.2 * jnp.exp(-((s / 3) ** 1.2)), 0, 15)
    model = hj.Model(
        lambda t, y, p, past: {"decay": hj.Flow("x", None, 0.3 * y.x), "arrival": hj.Flow(None, "y", past.x)},
        initial={"x": 1, "y": 0},
        history={"x": 0.0},
        delays={"x": hj.spread("x", density)},
    )
    weibull = stats.weibull_min(1.2, scale=3)

    def arrived(t):
        return quad(lambda s: weibull.pdf(s) * -np.expm1(-0.3 * (t - s)) / 0.3, 0, min(t, 15), epsabs=1e-12)[0]

    assert_close(hj.simulate(model, times=TIMES)["y"], [arrived(t) / weibull.cdf(15) for t in TIMES], 1e-6)
