"""Derived formulas against those that papers print, and against algebra that is done by hand here."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from support import ROOT, SIR, assert_close, model_of
from sympy import exp, symbols

import hivjax as hj

S, I, C, A, R, t = symbols("S I C A R t")  # noqa: E741
beta, gamma, mu, Lambda, alpha, d, tau = symbols("beta gamma mu Lambda alpha d tau")

OPEN = """
infected = ["I"]
[initial]
S = 990
I = 10
[parameters]
Lambda = 20
mu = 0.02
beta = 0.0005
alpha = 0.1
tau = 2
[flows]
births = { to = "S", rate = "Lambda" }
infection = { from = "S", to = "I", rate = "beta * S * I", new_infection = true }
deaths_S = { from = "S", rate = "mu * S" }
deaths_I = { from = "I", rate = "(mu + alpha) * I" }
"""
R0_OF_OPEN = beta * Lambda / (mu * (mu + alpha))


def same(first, second):
    return sympy.cancel(sympy.together(sympy.expand_power_exp(first - second))) == 0


def values_of(model):
    return {sympy.Symbol(name): float(own.value) for name, own in model.parameters.items()}


@pytest.fixture(scope="module")
def sica():
    return hj.symbolic(hj.load_model("sica"))


@pytest.fixture(scope="module")
def vertical_delay():
    return hj.symbolic(hj.load_model("vertical_delay"))


def test_sica_has_the_formulas_of_silva_and_torres(sica):
    phi, rho, omega, eta_C, eta_A = symbols("phi rho omega eta_C eta_A")
    x1 = alpha + mu + d
    x2 = omega + mu
    n = beta * (x2 * (x1 + rho * eta_A) + eta_C * phi * x1)
    D = mu * (x2 * (rho + x1) + phi * x1 + rho * d) + rho * omega * d
    force = beta * (I + eta_C * C + eta_A * A)
    assert same(sica.equations["I"], force * S - (rho + phi + mu) * I + omega * C + alpha * A)
    by_hand = sympy.Matrix(list(sica.equations.values())).jacobian([S, I, C, A])
    assert all(same(*pair) for pair in zip(sica.jacobian, by_hand, strict=True))
    assert dict(sica.disease_free) == {"S": Lambda / mu, "I": 0, "C": 0, "A": 0}
    assert sica.infected == ("I", "C", "A")
    assert same(sica.r0, Lambda / mu * n / D) and same((sica.F * sica.V.inv()).trace(), sica.r0)
    free, endemic = sica.equilibria()
    infected = x1 * x2 * (Lambda * n - mu * D) / (D * n)
    expected = {"S": D / n, "I": infected, "C": phi * infected / x2, "A": rho * infected / x1}
    assert (free.endemic, endemic.endemic) == (False, True)
    assert all(same(endemic[name], formula) for name, formula in expected.items())
    assert set(sica.elasticities) == set(hj.load_model("sica").parameters)
    assert all(
        same(own, sica.r0.diff(symbols(name)) * symbols(name) / sica.r0) for name, own in sica.elasticities.items()
    )


def test_the_r0_of_sica_fits_on_a_line(sica):
    lines = sica.latex("r0").splitlines()
    (r0,) = [line for line in lines if line.lstrip().startswith(r"\mathcal{R}_{0} &=")]
    assert all(name in r0 for name in ("k_{1}", "k_{2}", "k_{3}")) and r"\\" not in r0 and len(r0) < 200
    assert r"k_{2} = \mu + \omega" in "\n".join(lines)


def test_vertical_delay_has_the_formulas_of_naresh_and_sharma(vertical_delay):
    Q0, delta, epsilon, s = symbols("Q0 delta epsilon s")

    def with_s(formula):
        return formula.subs(exp(-d * tau), s)

    maths = vertical_delay
    births = gamma * epsilon * exp(-d * tau) * sympy.Function("I")(t - tau)
    assert same(maths.equations["I"], births + beta * S * I / (S + I + A) - (d + delta) * I)
    r0 = (gamma * epsilon * s + beta) / (d + delta)
    assert same(with_s(maths.r0), r0)
    r = (r0 - 1) * (d + delta)
    p = (delta + gamma * (1 - epsilon) * s) / (alpha + d)
    q = (alpha * delta - gamma * (d + alpha * epsilon) * s) / (alpha + d)
    D = beta * (1 + p) * d + r * q
    N, infected, aids = beta * (1 + p) * Q0 / D, Q0 * r / D, p * Q0 * r / D
    endemic = maths.equilibria()[-1]
    assert same(with_s(endemic["I"]), infected) and same(with_s(endemic["A"]), aids)
    assert same(with_s(sum(endemic.values())), N)

    a3 = beta * infected / N
    a1 = a3 * (infected + aids) / N
    a2 = gamma * epsilon * s + a3
    m2 = 2 * d + alpha + a2
    m1 = a2 * (2 * d + alpha) + delta * a3 + d * (alpha + d)
    m0 = a2 * d * (d + alpha) + delta * d * a3 + alpha * a1 * delta
    n2 = -gamma * epsilon * s
    n1 = gamma * s * (-epsilon * (alpha + 2 * d) + a3 * (1 - epsilon) - a1)
    n0 = gamma * s * (-epsilon * (alpha + d) * d + a3 * d * (1 - epsilon) - a1 * (alpha + d))
    n0 += gamma * s * alpha * a1 * (1 - epsilon)
    z = maths.z
    published = z**3 + m2 * z**2 + m1 * z + m0 + (n2 * z**2 + n1 * z + n0) * exp(-z * tau)
    difference = maths.characteristic(endemic) - published.subs(s, exp(-d * tau))
    random = np.random.default_rng(0)
    for _ in range(3):  # in exact fractions, to 40 digits
        point = {symbol: sympy.Rational(random.integers(1, 999), 1000) for symbol in difference.free_symbols}
        assert abs(difference.subs(point).evalf(50, maxn=60)) < 1e-40


def test_the_numerical_roots_solve_the_characteristic_equation(vertical_delay):
    model = hj.load_model("vertical_delay")
    for state in hj.equilibria(model):
        equation = vertical_delay.characteristic(state).subs(values_of(model))
        at = sympy.lambdify(vertical_delay.z, equation)
        assert all(abs(at(root)) < 1e-4 * abs(at(root + 0.01)) for root in np.asarray(state.roots)[:3])


def test_a_state_that_is_not_steady_or_not_whole(sica):
    with pytest.warns(hj.HivjaxWarning, match="not steady"):
        sica.characteristic({"S": 1, "I": 1, "C": 1, "A": 1})
    for state, reason in [
        ({"S": 1}, "lacks I, C, A"),
        ({"X": 1}, "compartment"),
        ([1, 2], "must be a dict"),
        ({"S": symbols("other"), "I": 0, "C": 0, "A": 0}, "symbol other"),
    ]:
        with pytest.raises(hj.HivjaxError, match=reason):
            sica.characteristic(state)


def in_python():
    def flows(t, y, p):
        return {
            "births": hj.Flow(None, "S", p.Lambda),
            "infection": hj.Flow("S", "I", jnp.prod(jnp.stack([p.beta, y.S, y.I])), new_infection=True),
            "deaths_S": hj.Flow("S", None, p.mu * y.S),
            "deaths_I": hj.Flow("I", None, jnp.dot(jnp.stack([p.mu, p.alpha]), jnp.ones(2) * y.I)),
        }

    values = {"Lambda": 20, "mu": 0.02, "beta": 0.0005, "alpha": 0.1}
    return hj.Model(flows, initial={"S": 990, "I": 10}, parameters=values, infected=["I"])


def as_printed():
    equations = """[equations]
S = "Lambda - beta * S * I - mu * S"
I = "I * (beta * S - mu - alpha)"
[new_infections]
I = "beta * S * I"
"""
    return model_of(OPEN.partition("[flows]")[0] + equations)


@pytest.mark.parametrize("written", [lambda: model_of(OPEN), in_python, as_printed])
def test_a_file_python_and_printed_equations_give_the_same_formulas(written):
    maths = hj.symbolic(written())
    endemic = maths.equilibria()[1]
    assert same(maths.r0, R0_OF_OPEN) and same(endemic["S"], (mu + alpha) / beta)
    assert same(endemic["I"], mu / beta * (R0_OF_OPEN - 1))


def test_a_closed_population_keeps_its_initial_size():
    maths = hj.symbolic(model_of(SIR))
    assert same(maths.r0, beta / gamma) and maths.disease_free["S"] == 1000
    assert same(maths.characteristic(maths.disease_free), maths.z**2 * (maths.z - beta + gamma))


def test_a_delay_and_a_distributed_one():
    survivors = '"beta * exp(-mu * tau) * S * lag(I, tau)"'
    maths = hj.symbolic(model_of(OPEN.replace('"beta * S * I"', survivors)))
    z = maths.z
    assert same(maths.r0, R0_OF_OPEN * exp(-mu * tau))
    infection = z + mu + alpha - beta * Lambda / mu * exp(-mu * tau) * exp(-z * tau)
    assert sympy.simplify(maths.characteristic(maths.disease_free) - (z + mu) * infection) == 0
    assert hj.symbolic(hj.load_model("staged_vertical")).equations["S"].has(sympy.Integral)


def test_a_map_has_multipliers():
    maths = hj.symbolic(model_of("discrete = 0.5\n" + OPEN))
    z = maths.z
    expected = (z - 1 + mu / 2) * (z - 1 - (beta * Lambda / mu - mu - alpha) / 2)
    assert same(maths.r0, R0_OF_OPEN) and same(maths.characteristic(maths.disease_free), expected)


def test_two_sexes_that_infect_only_each_other():
    def flows(t, y, p):
        force = p.beta * (y.I / (y.S + y.I))[::-1]
        return {"infection": hj.Flow("S", "I", force * y.S, True), "cure": hj.Flow("I", "S", p.gamma * y.I)}

    initial = {"S[sex]": [90, 190], "I[sex]": [10, 10]}
    parameters = {"beta[sex]": [0.6, 0.3], "gamma": 0.2}
    model = hj.Model(flows, initial=initial, parameters=parameters, infected=["I"], strata={"sex": ["f", "m"]})
    maths = hj.symbolic(model)
    assert maths.infected == ("I[f]", "I[m]") and maths.disease_free["S"] == [100, 200]
    assert same(maths.r0**2, sympy.Symbol("beta[f]") * sympy.Symbol("beta[m]") / gamma**2)


def test_each_infection_of_two_has_its_own_number():
    maths = hj.symbolic(hj.load_model(ROOT / "tests" / "models" / "coinfection.toml"))
    beta_T, p, k, d_T = symbols("beta_T p k d_T")
    of_tb = beta_T * (k + mu * p) / ((mu + k) * (mu + tau + d_T))
    assert isinstance(maths.r0, sympy.Max) and any(same(own, of_tb) for own in maths.r0.args)
    assert r"\Upsilon_{\beta_{T}}^{\mathcal{R}_{2}} &= 1" in maths.latex("elasticities")


def test_a_backward_bifurcation_has_two_endemic_states():
    model = model_of(OPEN + 'treatment = { from = "I", to = "S", rate = "0.6 * I / (1 + 0.1 * I)" }')
    values = values_of(model)
    # With N = (Lambda - alpha I) / mu, beta (N - I) = mu + alpha + 0.6 / (1 + 0.1 I) is this quadratic.
    roots = np.roots(np.polysub(np.polymul([-0.003, 0.38], [0.1, 1]), [0.6]))
    found = [float(state["I"].subs(values)) for state in hj.symbolic(model).equilibria()[1:]]
    assert_close(sorted(found), sorted(roots), 1e-12)


def test_a_switch_is_taken_on_the_side_of_the_values():
    model = model_of(OPEN.replace('"(mu + alpha) * I"', '"(mu + max(alpha, 0.2)) * I"'))
    assert same(hj.symbolic(model).r0.subs(alpha, sympy.Rational(1, 10)), R0_OF_OPEN.subs(alpha, sympy.Rational(1, 5)))
    assert same(hj.symbolic(model, {"alpha": 0.3}).r0.subs(alpha, 1), R0_OF_OPEN.subs(alpha, 1))


def test_a_seasonal_model_is_refused_until_it_is_frozen():
    model = model_of(OPEN).replace({"beta": hj.Sinusoid(0.0005, 0.0002, period=1)})
    maths = hj.symbolic(model)
    assert maths.equations["S"].has(t)
    with pytest.raises(hj.NoFormulaError, match="changes with time. Freeze it"):
        _ = maths.r0
    assert "% No formula was found for F, V and R0" in maths.latex()
    assert same(hj.symbolic(model, at=0.25).r0, R0_OF_OPEN)


def test_what_has_no_formula_is_refused_with_the_reason():
    with pytest.raises(hj.NoFormulaError, match="age structure"):
        _ = hj.symbolic(hj.load_model("pulse_art"), at=0).r0
    with pytest.raises(hj.NoFormulaError, match="linear or quadratic|single unknown|polynomial|power"):
        hj.symbolic(model_of(OPEN.replace('"beta * S * I"', '"beta * S * I * exp(-0.01 * I)"'))).equilibria()
    many = hj.Model(lambda t, y, p: {"exit": hj.Flow("X", None, y.X)}, initial={"X": np.ones(101)})
    with pytest.raises(hj.NoFormulaError, match="101 states"):
        hj.symbolic(many)
    sorting = hj.Model(lambda t, y, p: {"exit": hj.Flow("X", None, jax.lax.sort(y.X))}, initial={"X": np.ones(3)})
    with pytest.raises(hj.NoFormulaError, match="'sort'"):
        hj.symbolic(sorting)


def test_a_formula_that_does_not_give_the_numerical_result_is_not_returned():
    @jax.custom_jvp
    def doubled_slope(x):
        return x

    doubled_slope.defjvp(lambda x, dx: (x[0], 2 * dx[0]))

    def flows(t, y, p):
        infection = p.beta * y.S * doubled_slope(y.I) / (y.S + y.I)
        return {"infection": hj.Flow("S", "I", infection, True), "cure": hj.Flow("I", "S", y.I)}

    model = hj.Model(flows, initial={"S": 9, "I": 1}, parameters={"beta": 2}, infected=["I"])
    with pytest.raises(hj.NoFormulaError, match="does not give the numerical result"):
        _ = hj.symbolic(model).r0


def test_the_time_limit_holds_and_the_next_formula_is_derived():
    model = hj.load_model("sica")
    hj.symbolic(model)
    start = time.monotonic()
    with pytest.raises(hj.NoFormulaError, match="time limit.*`seconds`"):
        _ = hj.symbolic(model, seconds=0.001).r0
    assert time.monotonic() - start < 60  # it guards against a hang, and is no measure of speed
    assert same(hj.symbolic(model_of(OPEN)).r0, R0_OF_OPEN)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"seconds": 0}, "`seconds`"),
        ({"seconds": float("inf")}, "`seconds`"),
        ({"at": float("nan")}, "`at`"),
        ({"params": {"beta": [0.1, 0.2]}}, "one"),
        ({"params": {"bta": 1}}, "beta"),
    ],
)
def test_bad_arguments(options, reason):
    with pytest.raises(hj.HivjaxError, match=reason):
        hj.symbolic(model_of(OPEN), **options)


def test_unknown_names(sica):
    with pytest.raises(hj.HivjaxError, match="r0"):
        sica.latex("R0")
    with pytest.raises(hj.HivjaxError, match="'X'"):
        sica.equations["X"]


@pytest.mark.parametrize("cure", ["2", "gamma"])
def test_an_endemic_state_is_given_far_below_its_threshold(cure):
    text = SIR.replace('to = "R", rate = "gamma * I"', f'to = "S", rate = "{cure} * I"').replace("0.25", "120")
    endemic = hj.symbolic(model_of(text)).equilibria()[1]
    assert same(endemic["S"], 1000 * (2 if cure == "2" else gamma) / beta)


VACCINE = """
infected = ["I"]
[initial]
S = 900
V = 90
I = 10
[parameters]
Lambda = 20
mu = 0.02
beta = 0.0005
gamma = 0.001
xi = 0.3
omega = 0.05
sigma = 0.3
[equations]
S = "Lambda - beta * S * I - (mu + xi) * S + omega * V + gamma * I"
V = "xi * S - sigma * beta * V * I - (mu + omega) * V"
I = "beta * (S + sigma * V) * I - (mu + gamma) * I"
[new_infections]
I = "beta * (S + sigma * V) * I"
"""


def test_a_root_that_exists_only_at_other_values_is_kept():
    """Kribs-Zaleta and Velasco-Hernandez's model is backward only where recovery is quick."""
    model = model_of(VACCINE)
    maths = hj.symbolic(model)
    backward = {"gamma": 2, "beta": 0.0044}
    values = values_of(model) | {symbols(name): value for name, value in backward.items()}
    expected = [float(state["I"]) for state in hj.equilibria(model, backward)[1:]]
    assert len(expected) == 2 and "opposite sign" in maths.latex("equilibria")
    assert_close(sorted(float(state["I"].subs(values)) for state in maths.equilibria()[1:]), sorted(expected), 1e-7)
    assert r"\mathbf{V} &=" in maths.latex("r0")


def test_a_formula_never_divides_by_a_parameter_that_is_zero():
    model = model_of(VACCINE).replace({"sigma": 0})
    with pytest.warns(hj.HivjaxWarning, match="hold where sigma = 0"):
        (endemic,) = hj.symbolic(model).equilibria()[1:]
    assert same(endemic["S"], (mu + gamma) / beta)
