"""Programmes and economics as a model declares them."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, model_of

import hivjax as hj

TEXT = (ROOT / "tests" / "models" / "three_programmes.toml").read_text()


def in_python():
    def flows(t, y, p):
        force = p.beta * (1 - 0.45 * p.prep.coverage) * (y.U + 0.08 * y.T) / (y.S + y.U + y.T)
        return {
            "entry": hj.Flow(None, "S", 30000 - 0.025 * y.S),
            "infection": hj.Flow("S", "U", force * y.S, new_infection=True),
            "starts": hj.Flow("U", "T", (0.1 + 0.8 * p["testing.coverage"]) * y.U),
            "stops": hj.Flow("T", "U", 0.2 * (1 - 0.75 * p.retention.coverage) * y.T),
            "ill": hj.Flow("U", None, 0.1 * y.U, hiv_death=True),
            "treated": hj.Flow("T", None, 0.01 * y.T, hiv_death=True),
            **{f"ageing_{name}": hj.Flow(name, None, 0.025 * y[name]) for name in "UT"},
        }

    return hj.Model(
        flows,
        initial={"S": 9e5, "U": 3e4, "T": 7e4},
        parameters={"beta": 0.3, "years": 30},
        infected=["U", "T"],
        programmes={
            "prep": hj.Programme(spend=3, unit_cost=60e-6, saturation=0.5, eligible=lambda t, y, p: 0.1 * y.S),
            "testing": hj.Programme(spend=3, unit_cost=8e-6, saturation=0.9, eligible=lambda t, y: y.S + y.U),
            "retention": hj.Programme(spend=2, unit_cost=40e-6, saturation=0.8, eligible="T"),
        },
        economics=hj.Economics(disability={"U": 0.2, "T": lambda p: 0.078}, years_lost="years"),
    )


def exported():
    return model_of(hj.model_text(in_python()))


def pickled():
    return pickle.loads(pickle.dumps(in_python()))


@pytest.mark.parametrize(
    "writing", [exported, *(pytest.param(w, marks=pytest.mark.slow) for w in (in_python, pickled))]
)
def test_every_writing_gives_the_known_totals(writing):
    result = hj.cost_effectiveness(
        writing(), {"none": {f"{n}.spend": 0 for n in ("prep", "testing", "retention")}}, between=(0, 15)
    )
    for scenario, expected in {"baseline": (130433, 62229.0, 1145623), "none": (471144, 203814, 3452763)}.items():
        found = [result.totals[scenario][measure] for measure in ("infections", "deaths", "dalys")]
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_coverage_follows_the_state_and_is_defined_where_no_one_is_eligible():
    sets = {"T.initial": [7e4, 0, 0], "retention.spend": [2, 2, 0]}
    solution = hj.simulate(model_of(TEXT), sets, [0, 5], outputs=["T", "retention.coverage"])
    coverage = solution["retention.coverage"]
    np.testing.assert_allclose(coverage[0], 0.8 * np.tanh(2 / (40e-6 * 0.8 * solution["T"][0])), rtol=1e-12)
    assert coverage[1:, 0].tolist() == [0.8, 0]


@pytest.mark.slow
def test_thresholds_read_the_coverage_without_infection():
    prep = 0.5 * np.tanh(3 / (60e-6 * 0.5 * 1.2e5))
    starts = 0.1 + 0.8 * 0.9 * np.tanh(3 / (8e-6 * 0.9 * 1.2e6))
    stops = 0.2 * (1 - 0.75 * 0.8)  # the first few on treatment are all covered
    stay = np.linalg.solve([[starts + 0.125, -stops], [-starts, stops + 0.035]], [1, 0])
    np.testing.assert_allclose(hj.r0(model_of(TEXT)), 0.3 * (1 - 0.45 * prep) * (stay @ [1, 0.08]), rtol=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spend = 3, unit_cost = 60e-6", "spend = -3, unit_cost = 60e-6", "'prep.spend' is -3"),
        ("unit_cost = 60e-6", "unit_cost = 0", "'prep.unit_cost' is 0"),
        ("saturation = 0.5", "saturation = 50", "'prep.saturation' is 50"),
        ("saturation = 0.5", "saturaton = 0.5", "Did you mean 'saturation'"),
        (', eligible = "T"', "", "'eligible' is missing"),
        ('eligible = "T"', 'eligible = "T * retention.coverage"', "circle"),
        ("prep.coverage", "prep.cover", "Did you mean 'prep.coverage'"),
        ("U = 0.2,", "U = 20,", "from 0 to 1"),
        ("U = 0.2,", "V = 0.2,", "not a compartment"),
        ("years_lost = 30", "years_lost = -30", "must not be negative"),
        ("years_lost = 30", "discount = 0.03", "not a known key"),
        (", hiv_death = true", "", "no flow is marked"),
        ("infected =", 'time_unit = "generations"\ninfected =', "only a label"),
    ],
)
def test_a_mistake_in_a_file_is_named(old, new, message):
    assert old in TEXT
    with pytest.raises(hj.HivjaxError, match=message):
        model_of(TEXT.replace(old, new))


def test_a_circle_in_python_is_refused():
    own = hj.Programme(spend=1, unit_cost=1, eligible=lambda t, y, p: jnp.sum(p.care.coverage * y.X))
    with pytest.raises(hj.HivjaxError, match="circle"):
        hj.Model(lambda t, y: {"exit": hj.Flow("X", None, y.X)}, initial={"X": 1}, programmes={"care": own})
