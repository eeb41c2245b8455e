"""The analysis of delays that vary and of a fractional order, against closed forms and Fourier collocation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw
from support import assert_close, model_of

import hivjax as hj
from hivjax.errors import InputError

slow = pytest.mark.slow
YEAR = "period = 6.283185307179586"


def sis(past="I", beta="b", top=""):
    return model_of(f"""
infected = ["I"]
{top}
[initial]
S = 990
I = 10
[parameters]
b = 0.5
g = 0.2
k = {{ value = 0.004, min = -1 }}
a = 0.5
order = 0.8
[flows]
infection = {{ from = "S", to = "I", rate = "{beta} * S * {past} / 1000", new_infection = true }}
recovery = {{ from = "I", to = "S", rate = "g * I" }}
""")


def seir(lag, survives, beta="b", top="", deaths=0.1, start="E = 0\nI = 0"):
    return model_of(f"""
infected = ["E", "I"]
{top}
[initial]
S = 1000
{start}
[parameters]
b = 0.9
g = 0.2
mu = {deaths}
k = 0.004
a = 0.5
order = 0.8
[flows]
births = {{ to = "S", rate = "mu * (1000 - S)" }}
infection = {{ from = "S", to = "E", rate = "{beta} * S * I / 1000", new_infection = true }}
onset = {{ from = "E", to = "I", rate = "{survives} * lag({beta} * S * I / 1000, {lag})" }}
recovery = {{ from = "I", to = "S", rate = "g * I" }}
latent_deaths = {{ from = "E", rate = "mu * E" }}
deaths = {{ from = "I", rate = "mu * I" }}
""")


def growing(past="I", top=""):
    return model_of(f"""
infected = ["I"]
{top}
[initial]
S = 990
I = 10
[parameters]
b = 0.9
births = 0.15
order = 0.8
[flows]
birth = {{ to = "S", rate = "births * (S + I)" }}
infection = {{ from = "S", to = "I", rate = "b * S * {past} / (S + I)", new_infection = true }}
death = {{ from = "S", rate = "0.05 * S" }}
aids = {{ from = "I", rate = "0.1 * I" }}
""")


def lambert_root(now, delayed, lag, branch=0):
    """Of z = now + delayed exp(-z lag)."""
    return now + lambertw(delayed * lag * np.exp(-now * lag), branch) / lag


BY_STATE = sis("lag(I, 1 + k * I, 5)")
FRACTIONAL = sis(top='fractional_order = "order"')

# Periodic functions as their values at these times, which trigonometric polynomials interpolate.
TIMES = 2 * np.pi * np.arange(61) / 61
WAVES = np.fft.fftfreq(61, 1 / 61)
TRANSFORM = np.fft.fft(np.eye(61), axis=0) / 61
SLOPES = ((1j * WAVES * np.exp(1j * np.outer(TIMES, WAVES))) @ TRANSFORM).real
SEASON = 1 + 0.6 * np.cos(TIMES)


def at_times(times):
    return (np.exp(1j * np.outer(times, WAVES)) @ TRANSFORM).real


def periodic_thresholds(gain, lags, loss):
    """R0 and the growth rate of x' = gain(t) x(t - lag(t)) - loss x."""

    def number(rate):
        new = (gain * np.exp(-rate * lags))[:, None] * at_times(TIMES - lags)
        return np.linalg.eigvals(np.linalg.solve(SLOPES + (loss + rate) * np.eye(61), new)).real.max()

    return number(0), brentq(lambda rate: number(rate) - 1, -0.999 * loss, 2, xtol=1e-13)


def test_a_lag_that_follows_the_state_is_frozen_at_each_steady_state():
    found = hj.thresholds(BY_STATE)
    assert_close([found["R0"], found["growth_rate"]], [2.5, lambert_root(-0.2, 0.5, 1).real], 1e-9)
    assert_close(hj.equilibrium(BY_STATE)["I"], 600, 1e-9)
    expected = [0, *(lambert_root(-0.5, 0.2, 3.4, branch) for branch in (0, 1))]  # the total is conserved
    np.testing.assert_allclose(hj.roots(BY_STATE, count=3), expected, atol=1e-7)
    assert [state.stable for state in hj.equilibria(BY_STATE)] == [False, True]


def test_a_lag_out_of_its_range_at_a_state_gives_no_number():
    for k in (0.01, -0.002):
        for analysis in (hj.equilibrium, hj.equilibria, hj.roots):
            with pytest.raises(InputError, match=r"lag\(I\).*`longest`"):
                analysis(BY_STATE, {"k": k})
    assert_close(hj.r0(BY_STATE, {"k": 0.01}), 2.5, 1e-9)
    with pytest.raises(InputError, match="k = 0.00.*`longest`"):
        hj.bifurcation(BY_STATE, "k", [0.006, 0.007])


def test_a_constant_written_as_a_lag_that_varies_is_the_ordinary_delay():
    def flows(t, y, p, past):  # those who wait are in no compartment, and so are conserved only in transit
        return {
            "infection": hj.Flow("S", None, 0.5 * y.S * y.I / 1000),
            "onset": hj.Flow(None, "I", past.caught, new_infection=True),
            "recovery": hj.Flow("I", "S", 0.2 * y.I),
        }

    def model(length):
        delays = {"caught": hj.lag(lambda t, y, p: 0.5 * y.S * y.I / 1000, length)}
        return hj.Model(flows, initial={"S": 990, "I": 10}, infected=["I"], delays=delays)

    assert_close(hj.equilibrium(model(lambda t, y, p: 2.0))["I"], (1000 + 2 * 4.95 - 400) / 1.4, 1e-7)
    with pytest.raises(hj.NoEquilibriumError, match="waiting out a delay"):
        hj.equilibrium(model(lambda t, y, p: 2 + 0.001 * y.I))


def test_a_periodic_lag_has_its_periodic_thresholds():
    model = sis("lag(I, 2 + a * sin(t), 3)", "b * (1 + 0.6 * cos(t))", YEAR)
    found = hj.thresholds(model)
    expected = periodic_thresholds(0.5 * SEASON, 2 + 0.5 * np.sin(TIMES), 0.2)
    assert_close([found["R0"], found["growth_rate"]], expected, 1e-6)
    frozen = lambert_root(-0.2, 0.5 * (1 + 0.6 * np.cos(1)), 2 + 0.5 * np.sin(1)).real
    assert_close(hj.growth_rate(model, at=1), frozen, 1e-9)
    with pytest.raises(InputError, match="`longest`"):
        hj.r0(model, {"a": 1.001})


def test_a_fractional_order_keeps_r0_and_the_states_but_not_the_growth_rate():
    found = hj.thresholds(FRACTIONAL)
    assert_close([found["R0"], found["growth_rate"]], [2.5, 0.3**1.25], 1e-9)
    assert_close(hj.equilibrium(FRACTIONAL)["I"], 600, 1e-9)
    assert_close(hj.roots(FRACTIONAL)[1], -0.3, 1e-9)
    assert_close(hj.growth_rate(FRACTIONAL, {"b": 0.1, "order": 1}), -0.1, 1e-9)
    below = hj.thresholds(FRACTIONAL, {"b": 0.1})
    assert below["R0"] < 1 and np.isnan(below["growth_rate"])
    with pytest.raises(hj.NoThresholdError, match="power of time"):
        hj.growth_rate(FRACTIONAL, {"b": 0.1})


# The Brusselator's eigenvalues at (1, c) are exp(+-i angle), where 2 cos(angle) = c - 2.
BRUSSELATOR = model_of("""
fractional_order = "order"
[initial]
x = 1.2
y = 2.5
[parameters]
c = 2.6
order = 0.8
[equations]
x = "1 - (c + 1) * x + x * x * y"
y = "c * x - x * x * y"
""")
EDGE = np.arccos(0.3) * 2 / np.pi


def test_stability_follows_matignons_condition():
    for order, stable in ((EDGE - 1e-3, True), (EDGE + 1e-3, False), (1, False)):
        (state,) = hj.equilibria(BRUSSELATOR, {"order": order})
        assert state.stable is stable
        np.testing.assert_allclose(state.roots[0], 0.3 + 1j * np.sqrt(0.91))
    assert_close(hj.equilibrium(BRUSSELATOR)["y"], 2.6, 1e-9)  # and no warning that it is unstable


@slow
def test_branches_change_their_stability_on_matignons_rays():
    assert_close(hj.hopf_point(BRUSSELATOR, "order", (0.5, 1)), [EDGE, 1], 1e-7)
    table = hj.bifurcation(BRUSSELATOR, "c", [2.5, 2.7])
    assert table["stable"].tolist() == [True, False]
    (point,) = table.attrs["points"]
    assert point["kind"] == "Hopf"
    assert_close(point["c"], 2 + 2 * np.cos(0.4 * np.pi), 1e-7)


def test_a_fractional_model_with_a_delay_has_its_stability_but_no_roots():
    model = model_of("""
fractional_order = 0.8
[initial]
x = 0.5
[parameters]
tau = 1
[equations]
x = "2 * x * (1 - lag(x, tau))"
""")
    critical = 0.6 * np.pi / 2**1.25  # where (i w)^0.8 = -2 exp(-i w tau)
    for factor, stable in ((0.999, True), (1.001, False), (30, False)):
        assert hj.equilibria(model, {"tau": factor * critical})[-1].stable is stable
    for refused in (hj.roots, lambda model: hj.hopf_point(model, "tau", (0.5, 1))):
        with pytest.raises(hj.NoThresholdError, match="both delays and a `fractional_order`"):
            refused(model, *[{"tau": 0.1}] * (refused is hj.roots))


@slow
def test_a_fractional_model_has_no_periodic_analysis():
    model = sis(beta="b * (1 + 0.6 * cos(t))", top=f'{YEAR}\nfractional_order = "order"')
    for analysis in (hj.r0, hj.periodic_orbit, hj.disease_free):
        with pytest.raises(hj.NoThresholdError, match="fractional_order"):
            analysis(model)
    assert_close([hj.r0(model, at=0), hj.r0(model, {"order": 1})], [4, 2.5], 1e-7)


@slow
def test_a_fractional_population_that_grows_has_its_thresholds():
    model = growing(top='fractional_order = "order"')
    expected = {"R0": 9, "growth_rate": 0.8**1.25, "R0_prevalence": 4.5, "population_growth": 0.1**1.25}
    assert_close([hj.thresholds(model)[name] for name in expected], list(expected.values()), 1e-8)
    shrinking = hj.thresholds(model, {"births": 0.01})
    assert np.isnan([shrinking["R0_prevalence"], shrinking["population_growth"]]).all()
    with pytest.raises(hj.NoEquilibriumError, match="fractional_order"):
        hj.equilibria(model)
    assert hj.analyze(model).verdict == "undecided"
    assert_close(hj.equilibria(model, {"order": 1})[-1].prevalence, 1 - 0.15 / 0.85, 1e-7)


@slow
def test_fractional_ensembles_and_derivatives():
    orders = np.array([0.5, 0.8, 1])
    assert_close(hj.growth_rate(FRACTIONAL, {"order": orders}), 0.3 ** (1 / orders), 1e-8)
    slopes = hj.derivatives(FRACTIONAL, "growth_rate", wrt=["order", "b"])
    assert_close([slopes["order"], slopes["b"]], [-(0.3**1.25) * np.log(0.3) / 0.64, 1.25 * 0.3**0.25], 1e-7)
    delayed = sis("lag(I, 2)", top='fractional_order = "order"')
    rates = [brentq(lambda s, a=a: s**a + 0.2 - 0.5 * np.exp(-2 * s), 0, 1, xtol=1e-14) for a in orders]
    assert_close(hj.growth_rate(delayed), rates[1], 1e-8)
    assert_close(hj.growth_rate(delayed, {"order": orders}), rates, 1e-7)


@slow
def test_derivatives_and_members_follow_a_lag_that_follows_the_state():
    model = sis("lag(I, k * S, 5)")

    def rate(k, people):
        return lambert_root(-0.2, 0.5 * people / 1000, k * people).real

    slopes = jax.grad(lambda k, s: hj.growth_rate(model, {"k": k, "S.initial": s}), (0, 1))(0.004, 990.0)
    by_k = (rate(0.004 + 1e-8, 1000) - rate(0.004 - 1e-8, 1000)) / 2e-8
    assert_close(slopes, [by_k, (rate(0.004, 1000.01) - rate(0.004, 999.99)) / 0.02], 1e-6)
    with pytest.warns(hj.HivjaxWarning, match="1 of 2 members.*`longest`"):
        infected = hj.equilibrium(BY_STATE, {"k": jnp.array([0.004, 0.01])})["I"]
    assert_close(infected[0], 600, 1e-8)
    assert np.isnan(infected[1])


@slow
def test_an_orbit_and_its_multiplier_with_a_lag_that_follows_the_state():
    model = sis("lag(I, 1 + k * I, 5)", "b * (1 + 0.6 * cos(t))", YEAR)
    assert_close(hj.r0(model), periodic_thresholds(0.5 * SEASON, np.ones(61), 0.2)[0], 1e-6)

    def imbalance(x, change=0, rate=0):
        """With a `change` that grows at `rate` added to the periodic `x`."""
        now = x + change
        then = at_times(TIMES - 1 - 0.004 * now)
        past = then @ x + np.exp(-rate * (1 + 0.004 * now)) * (then @ (0 * x + change))
        return 0.5 * SEASON * (1 - now / 1000) * past - 0.2 * now - SLOPES @ now - rate * change

    x = fsolve(imbalance, np.full(61, 600.0), xtol=1e-12)

    def linear(unknowns):
        change, rate = 1e-3 * unknowns[1:], unknowns[0]
        return np.append((imbalance(x, change, rate) - imbalance(x, -change, rate)) / 2e-3, unknowns[1:].mean() - 1)

    exponent = fsolve(linear, np.append(-0.15, np.ones(61)), epsfcn=1e-8, xtol=1e-7)[0]
    orbit = hj.periodic_orbit(model)
    assert_close(orbit["I"], at_times(orbit.t) @ x, 1e-5)
    assert_close(orbit.multipliers[1], np.exp(2 * np.pi * exponent), 1e-4)


@slow
def test_a_cohort_with_a_periodic_latent_period():
    lags = 2 + 0.5 * np.sin(TIMES)
    model = seir("2 + a * sin(t)", "(1 - a * cos(t)) * exp(-mu * (2 + a * sin(t)))", "b * (1 + 0.6 * cos(t))", YEAR)
    for b in (0.9, 0.1):
        gain = (1 - 0.5 * np.cos(TIMES)) * np.exp(-0.1 * lags) * b * (1 + 0.6 * np.cos(TIMES - lags))
        found = hj.thresholds(model, {"b": b})
        assert_close([found["R0"], found["growth_rate"]], periodic_thresholds(gain, lags, 0.3), 1e-5)

    # The history accounts for those who were infected within the last two units of time.
    latent = quad(lambda t: 9 * (1 + 0.6 * np.cos(t)) * np.exp(0.1 * t), -2, 0)[0]
    hj.r0(model, {"I.initial": 10, "E.initial": latent})
    with pytest.warns(hj.HivjaxWarning, match="history does not account"):
        hj.r0(model, {"I.initial": 10, "E.initial": 1.05 * latent})


@slow
def test_a_cohort_whose_latent_period_follows_the_state():
    # The factor 1 - tau' = 1 - k I' holds the onset itself, which is solved for here.
    survivors = "exp(-mu * (1 + k * I))"
    factor = f"(1 + k * (g + mu) * I) / (1 + k * {survivors} * lag(b * S * I / 1000, 1 + k * I))"
    model = seir("1 + k * I", f"{factor} * {survivors}")
    found = hj.thresholds(model)
    assert_close(
        [found["R0"], found["growth_rate"]], [3 / np.e**0.1, lambert_root(-0.3, 0.9 / np.e**0.1, 1).real], 1e-7
    )
    state = hj.equilibrium(model)
    assert_close(0.9 * state["S"] / 1000 * np.exp(-0.1 * (1 + 0.004 * state["I"])), 0.3, 1e-8)
    # Without deaths, any number of people can be added to E for good.
    with pytest.raises(hj.NoEquilibriumError):
        hj.equilibrium(model, {"mu": 0, "I.initial": 10})


@slow
def test_a_growing_population_whose_lag_follows_the_prevalence():
    model = growing("lag(I, 1 + 2 * I / (S + I))")

    def changes(share, growth, root=0, nudge=0):
        """Of S and I, each nudged by an amount that grows `root` faster than the population."""
        now = np.array([1 - share, share]) + nudge
        lag = 1 + 2 * now[1] / now.sum()
        past = (share + (now[1] - share) * np.exp(-root * lag)) * np.exp(-growth * lag)
        infection = 0.9 * now[0] * past / now.sum()
        own = np.array([0.15 * now.sum() - infection - 0.05 * now[0], infection - 0.1 * now[1]])
        return own - growth * now - root * nudge

    share, growth = fsolve(lambda both: changes(*both), [0.8, 0.05], xtol=1e-12)
    state = hj.equilibria(model)[-1]
    assert_close([state.prevalence, state.growth], [share, growth], 1e-7)

    def determinant(root):
        return np.linalg.det(
            [changes(share, growth, root, d) - changes(share, growth, root, -d) for d in 1e-6 * np.eye(2)]
        )

    assert_close(state.roots[1], brentq(determinant, -0.8, -0.01), 1e-6)
    with pytest.raises(hj.NoThresholdError, match="delay that varies"):
        hj.r0(growing("lag(I, 1 + 0.001 * S)"))


@slow
@pytest.mark.parametrize(
    "model, params, verdict",
    [
        (BY_STATE, {}, "persists"),
        (FRACTIONAL, {}, "persists"),
        (FRACTIONAL, {"b": 0.19, "order": 0.5}, "dies out"),
        (FRACTIONAL, {"b": 0.1, "order": 1}, "dies out"),
    ],
)
def test_a_simulation_confirms_the_verdict(model, params, verdict):
    found = hj.analyze(model, params)
    assert (found.verdict, found.confirmed) == (verdict, True)


@slow
def test_freezing_stops_the_clock_of_a_lag():
    found = hj.analyze(sis("lag(I, 2 + t, 5)"), at=1)  # a lag that ran on would pass its longest
    assert (found.verdict, found.confirmed) == ("persists", True)
    assert_close(found.roots[1], lambert_root(-0.5, 0.2, 3).real, 1e-7)
