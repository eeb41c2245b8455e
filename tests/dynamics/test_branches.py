"""Branches that cross and end on each other, and thresholds by name in maps, critical values and sensitivities."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from support import model_of

import hivjax as hj
from hivjax import Flow


def kinds_and_values(table, name):
    return [(point["kind"], point[name]) for point in table.attrs["points"]]


def superinfection_flows(t, y, p):
    return {
        "births": Flow(None, "S", 0.05 * (1 - y.S)),
        "first": Flow("S", "A", p.a * y.S * y.A, new_infection=True),
        "second": Flow("S", "B", p.b * y.S * y.B, new_infection=True),
        "superinfection": Flow("A", "B", p.k * p.b * y.A * y.B, new_infection=True),
        "exit_A": Flow("A", None, 0.1 * y.A),
        "exit_B": Flow("B", None, 0.25 * y.B),
    }


STRAINS = hj.Model(
    superinfection_flows,
    initial={"S": 0.99, "A": 0.005, "B": 0.005},
    infected=["A", "B"],
    parameters={"a": 0.5, "b": 0.7, "k": 0.5},
    outputs={"infected": lambda t, y, p: y.A + y.B},
)


def b_at_a(a=0.5, b=0.7, k=0.5):
    """Alone, A has S = 0.1 / a and A = 0.5 (1 - S)."""
    S = np.minimum(1, 0.1 / a)
    return b * (S + k * 0.5 * (1 - S)) / 0.25


def a_at_b(b, k=0.5):
    S = 0.25 / b
    return 0.5 * S / (0.1 + k * b * 0.2 * (1 - S))


@pytest.mark.parametrize("k", [0.5, 0.01])
@pytest.mark.slow
def test_a_window_of_coexistence_between_two_values_that_were_searched(k):
    table = hj.bifurcation(STRAINS, "b", [0.0, 9.0], {"k": k})
    enters = 1 / b_at_a(b=1, k=k)
    (leaves,) = fsolve(lambda b: a_at_b(b, k) - 1, enters)
    expected = [("branch point", pytest.approx(value, rel=1e-7)) for value in (0.25, enters, leaves)]
    assert kinds_and_values(table, "b") == expected
    (together,) = [curve for curve in table.attrs["curves"] if max(curve["A"]) > 0 and max(curve["B"]) > 0]
    assert (min(together["b"]), max(together["b"])) == pytest.approx((enters, leaves), rel=1e-3)
    assert all(together["stable"])


@pytest.mark.slow
def test_two_hopf_points_within_one_step():
    """The roots of x' = (0.01 - (q - 3)^2) x - y, y' = x cross the axis at q = 2.9 and 3.1."""

    def flows(t, y, p):
        return {"dx": Flow(None, "x", (0.01 - (p.q - 3) ** 2) * (y.x - 1) - (y.y - 1)), "dy": Flow(None, "y", y.x - 1)}

    model = hj.Model(flows, initial={"x": 1.2, "y": 1}, parameters={"q": 1.0})
    table = hj.bifurcation(model, "q", [0, 20.3])
    assert kinds_and_values(table, "q") == [("Hopf", pytest.approx(2.9)), ("Hopf", pytest.approx(3.1))]


@pytest.mark.slow
def test_a_host_that_oscillates_without_the_infection():
    def flows(t, y, p, past):
        return {
            "growth": Flow(None, "S", y.S * (1 - past.S)),
            "infection": Flow("S", "I", 0.5 * y.S * y.I, new_infection=True),
            "deaths": Flow("I", None, y.I),
        }

    delays = {"S": hj.lag("S", "tau")}
    model = hj.Model(flows, initial={"S": 0.9, "I": 0.1}, infected=["I"], parameters={"tau": 1.0}, delays=delays)
    table = hj.bifurcation(model, "tau", [1, 2])
    assert list(table["stable"]) == [True, False]
    assert kinds_and_values(table, "tau") == [("Hopf", pytest.approx(jnp.pi / 2))]


def test_a_strains_thresholds_by_name():
    names = [name for name in hj.analyze(STRAINS).thresholds if " of " in name]
    assert names == ["R0 of A", "invasion of A at B", "R0 of B", "invasion of B at A"]
    assert list(hj.thresholds(STRAINS, names=names).values()) == pytest.approx([5, a_at_b(0.7), 2.8, b_at_a()])
    assert hj.critical_value(STRAINS, "b", (0, 2), of="R0 of B") == pytest.approx(0.25)
    assert hj.critical_value(STRAINS, "b", (0, 2), of="invasion of B at A") == pytest.approx(1 / b_at_a(b=1))
    with pytest.raises(hj.HivjaxError, match="'R0 of B'"):
        hj.elasticities(STRAINS, "R0 of C")


def test_an_invasion_number_across_the_residents_threshold():
    a = np.array([0.05, 0.2, 0.5])
    b = np.array([0.1, 1.0])
    found = hj.r0_map(STRAINS, {"a": a, "b": b}, of="invasion of B at A")
    np.testing.assert_allclose(found.r0, b_at_a(a[:, None], b))
    assert hj.plot.r0_map(found).get_legend().get_texts()[0].get_text() == "invasion of B at A = 1"


@pytest.mark.slow
def test_the_elasticities_of_an_invasion_number():
    found = hj.elasticities(STRAINS, "invasion of B at A")
    assert found == pytest.approx({"a": -0.15 / 0.4, "b": 1, "k": 0.5})


def test_a_critical_value_at_a_jump_or_on_a_plateau_is_not_passed_off_as_a_root():
    def flows(t, y, p):
        infection = p.beta * jnp.where(p.cover > 0.5, 0.2, 1) * y.S * y.I
        return {"infection": Flow("S", "I", infection, new_infection=True), "recovery": Flow("I", "S", y.I)}

    model = hj.Model(flows, initial={"S": 0.9, "I": 0.1}, infected=["I"], parameters={"beta": 2.0, "cover": 0.0})
    with pytest.warns(hj.HivjaxWarning, match="R0 jumps across 1"):
        assert hj.critical_value(model, "cover", (0, 1)) == pytest.approx(0.5)
    with pytest.raises(hj.HivjaxError, match="over a whole range"):
        hj.critical_value(model, "beta", (0.2, 3), of="equilibrium:I", target=0)
    assert hj.critical_value(model, "beta", (0.2, 3), of="growth_rate", target=0) == pytest.approx(1)


GROUPS = """
infected = ["I"]
strata = {{ g = {labels} }}
initial = {{ "S[g]" = [990, 5e6], "I[g]" = [10, 0] }}
parameters = {{ "b[g]" = [0.5, 0.3] }}
[flows]
infection = {{ from = "S[g]", to = "I[g]", rate = "b[g] * S[g] * I[g] / (S[g] + I[g])", new_infection = true }}
recovery = {{ from = "I[g]", to = "S[g]", rate = "0.2 * I[g]" }}
"""


@pytest.mark.parametrize(("labels", "name"), [("2", "I[1]"), ('["a", "b"]', "I[a]"), ('["a", "b"]', "I[0]")])
def test_a_groups_r0_goes_by_its_label(labels, name):
    (found,) = hj.thresholds(model_of(GROUPS.format(labels=labels)), names=[f"R0 of {name}"]).values()
    assert found == pytest.approx(2.5)


@pytest.mark.slow
def test_closed_groups_with_a_row_on_their_branch_points():
    table = hj.bifurcation(model_of(GROUPS.format(labels=2)), "b[2]", [0.05, 0.2, 0.5])
    assert kinds_and_values(table, "b[2]") == [("branch point", pytest.approx(0.2))] * 2
    assert list(table.groupby("b[2]").size()) == [2, 2, 4]
