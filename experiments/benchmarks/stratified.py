"""Two unlike models with risk groups, at any size. Each is written for hivjax, and as bare equations for the peers.

`staged` is a model file with four stages of infection on an axis of their own, and a fixed mixing matrix.
`cascade` is written in Python with nine arrays, and its mixing follows the sizes of the groups.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hivjax as hj


def from_text(text: str) -> hj.Model:
    path = Path(tempfile.mkdtemp()) / "model.toml"
    path.write_text(text)
    return hj.load_model(path)


STAGED = """
infected = ["I", "T"]
[strata]
group = {groups}
stage = 4
[initial]
"S[group]" = 990
"I[group, stage]" = "10 * (stage == 2)"
"T[group]" = 0
[parameters]
beta = 0.07
mu = 0.03
treatment = 0.15
dropout = 0.05
efficacy = 0.9
"weight[stage]" = [8, 1, 1.5, 3]
"exit[stage]" = [4, 0.2, 0.25, 0.6]
"mixing[group, group]" = {mixing}
[define]
"prevalence[g]" = "(sum(weight[k] * I[g, k], k) + (1 - efficacy) * T[g]) / (S[g] + sum(I[g, k], k) + T[g])"
[flows]
infection = {{ from = "S[g]", to = "I[g, 1]", rate = "beta * S[g] * {force}", new_infection = true }}
progression = {{ from = "I[g, k]", to = "I[g, k + 1]", rate = "exit[k] * I[g, k]" }}
deaths = {{ from = "I[g, 4]", rate = "exit[4] * I[g, 4]" }}
starts = {{ from = "I[g, k]", to = "T[g]", rate = "treatment * I[g, k]" }}
stops = {{ from = "T[g]", to = "I[g, 3]", rate = "dropout * T[g]" }}
[equations]
"S[g]" = "mu * (1000 - S[g])"
"I[g, k]" = "-mu * I[g, k]"
"T[g]" = "-mu * T[g]"
"""


def mixing_matrix(groups: int) -> np.ndarray:
    """Activity rises tenfold across the groups. A third of contacts are within a group, and the rest at random."""
    activity = np.geomspace(0.5, 5, groups)
    return (activity[:, None] * (np.eye(groups) / 3 + 2 / 3 * activity / activity.sum())).round(6)


def staged_file(groups: int, dense: bool = True) -> hj.Model:
    """Six states for each group. Without `dense`, a group mixes only with its neighbours."""
    if dense:
        mixing = mixing_matrix(groups).tolist()
        force = "sum(mixing[g, h] * prevalence[h], h)"
        return from_text(STAGED.format(groups=groups, mixing=mixing, force=force))
    force = "(prevalence[g - 1] + prevalence[g] + prevalence[g + 1])"
    text = STAGED.format(groups=groups, mixing=0, force=force)
    return from_text(text.replace('"mixing[group, group]" = 0', ""))


def staged_slope(y, p, xp=np):
    S, I, T = y
    prevalence = (I @ p["weight"] + (1 - p["efficacy"]) * T) / (S + I.sum(1) + T)
    infection = p["beta"] * S * (p["mixing"] @ prevalence)
    leaving = p["exit"] * I
    arriving = xp.concatenate([infection[:, None], leaving[:, :-1]], axis=1)
    return (
        p["mu"] * (1000 - S) - infection,
        arriving - leaving - (p["treatment"] + p["mu"]) * I + p["dropout"] * T[:, None] * np.eye(4)[2],
        p["treatment"] * I.sum(1) - (p["dropout"] + p["mu"]) * T,
    )


def staged_start(groups: int):
    return np.full(groups, 990.0), np.tile([0.0, 10, 0, 0], (groups, 1)), np.zeros(groups)


def staged_python(groups: int) -> hj.Model:
    """The equations that diffrax is given, as a Python model."""
    values = {name: parameter.value for name, parameter in staged_file(groups).parameters.items()}

    def flows(t, y, p):
        changes = staged_slope((y.S, y.I, y.T), p, jnp)
        return {f"change_{name}": hj.Flow(None, name, change) for name, change in zip("SIT", changes)}

    return hj.Model(flows, initial=dict(zip("SIT", staged_start(groups))), parameters=values)


CASCADE = ("S", "PrEP", "Acute", "Early", "Late", "AIDS", "Diagnosed", "ART", "Failing")
CASCADE_RATES = {
    "beta": 0.06,
    "mu": 0.025,
    "testing": 0.2,
    "linkage": 0.8,
    "failure": 0.08,
    "uptake": 0.03,
    "assortative": 0.3,
}
INFECTIOUSNESS = np.array([9, 1, 1.5, 3, 0.8, 0.05, 0.7])  # of the seven infected compartments


def cascade_start(groups: int):
    people = 1000 * np.geomspace(3, 0.2, groups)
    shares = (0.97, 0.005, 0.002, 0.012, 0.005, 0.001, 0.003, 0.0015, 0.0005)
    return tuple(share * people for share in shares)


def cascade_force(y, p, xp):
    everyone = xp.stack(y, axis=1)
    people = everyone.sum(1)
    prevalence = everyone[:, 2:] @ INFECTIOUSNESS / people
    offered = p["activity"] * people
    at_random = p["preference"] @ (offered * prevalence) / offered.sum()
    return p["beta"] * p["activity"] * (p["assortative"] * prevalence + (1 - p["assortative"]) * at_random)


def cascade_slope(y, p, xp=np):
    S, P, acute, early, late, aids, diagnosed, art, failing = y
    force = cascade_force(y, p, xp)
    mu = p["mu"]
    test = p["testing"]
    return (
        mu * p["entering"] - (force + p["uptake"] + mu) * S + 0.3 * P,
        p["uptake"] * S - (0.15 * force + 0.3 + mu) * P,
        force * (S + 0.15 * P) - (4 + mu) * acute,
        4 * acute - (0.2 + test + mu) * early,
        0.2 * early - (0.25 + test + mu) * late,
        0.25 * late + 0.1 * diagnosed + 0.15 * failing - (0.5 + 3 * test + mu) * aids,
        test * (early + late + 3 * aids) - (0.1 + p["linkage"] + mu) * diagnosed,
        p["linkage"] * diagnosed + 0.4 * failing - (p["failure"] + mu) * art,
        p["failure"] * art - (0.55 + mu) * failing,
    )


def cascade_flows(t, y, p):
    force = cascade_force([y[name] for name in CASCADE], p, jnp)
    per_person = [
        ("S", "PrEP", p.uptake),
        ("PrEP", "S", 0.3),
        ("Acute", "Early", 4.0),
        ("Early", "Late", 0.2),
        ("Late", "AIDS", 0.25),
        ("Early", "Diagnosed", p.testing),
        ("Late", "Diagnosed", p.testing),
        ("AIDS", "Diagnosed", 3 * p.testing),
        ("Diagnosed", "AIDS", 0.1),
        ("Diagnosed", "ART", p.linkage),
        ("ART", "Failing", p.failure),
        ("Failing", "ART", 0.4),
        ("Failing", "AIDS", 0.15),
    ]
    return {
        "entry": hj.Flow(None, "S", p.mu * p.entering),
        "infection": hj.Flow("S", "Acute", force * y.S, new_infection=True),
        "breakthrough": hj.Flow("PrEP", "Acute", 0.15 * force * y.PrEP, new_infection=True),
        "aids_deaths": hj.Flow("AIDS", None, 0.5 * y.AIDS),
        **{f"{source}_to_{target}": hj.Flow(source, target, rate * y[source]) for source, target, rate in per_person},
        **{f"{name}_exits": hj.Flow(name, None, p.mu * y[name]) for name in CASCADE},
    }


def cascade_python(groups: int) -> hj.Model:
    rank = np.linspace(0, 1, groups)
    arrays = {
        "activity": np.geomspace(0.5, 6, groups),
        "preference": 1.5 * np.exp(-np.abs(rank[:, None] - rank)),
        "entering": sum(cascade_start(groups)),
    }
    initial = dict(zip(CASCADE, cascade_start(groups)))
    return hj.Model(cascade_flows, initial=initial, parameters=CASCADE_RATES | arrays, infected=CASCADE[2:])


class Kind(NamedTuple):
    states_per_group: int
    model: Callable[[int], hj.Model]
    slope: Callable
    start: Callable[[int], tuple]
    varied: tuple[str, ...]


KINDS = {
    "staged": Kind(6, staged_file, staged_slope, staged_start, ("beta", "mu", "treatment", "dropout")),
    "cascade": Kind(9, cascade_python, cascade_slope, cascade_start, tuple(CASCADE_RATES)),
}


def chain_text(compartments: int) -> str:
    """A file with one plain compartment for each stage of infection, and two flows out of each."""
    stages = [f"I{number}" for number in range(1, compartments)]
    lines = [f"infected = {stages}", "[initial]", "S = 990", *(f"{name} = {10 * (name == 'I1')}" for name in stages)]
    lines += ["[parameters]", "beta = 0.5", "mu = 0.02", "rho = 0.5", "[define]", f'J = "{" + ".join(stages)}"']
    lines += ["[flows]", 'entry = { to = "S", rate = "20" }']
    lines += ['infection = { from = "S", to = "I1", rate = "beta * S * J / (S + J)", new_infection = true }']
    lines += [f'after_{a} = {{ from = "{a}", to = "{b}", rate = "rho * {a}" }}' for a, b in zip(stages, stages[1:])]
    lines += [f'exit_{name} = {{ from = "{name}", rate = "mu * {name}" }}' for name in ("S", *stages)]
    return "\n".join(lines)


def districts_text(compartments: int) -> str:
    """A file with five plain compartments for each district, each with rates of its own. Neighbours mix."""
    count = compartments // 5
    initial, parameters, define, flows = ["[initial]"], ["[parameters]", "mu = 0.02"], ["[define]"], ["[flows]"]
    for d in range(count):
        initial += [f"S{d} = {900 + d}", f"I{d} = {5 + d % 7}", f"D{d} = 0", f"T{d} = 0", f"A{d} = 0"]
        parameters += [f"beta{d} = {0.2 + 0.1 * (d % 4)}", f"testing{d} = {0.1 + 0.05 * (d % 3)}"]
        define += [f'share{d} = "(I{d} + 0.7 * D{d} + 1.5 * A{d}) / (S{d} + I{d} + D{d} + T{d} + A{d})"']
        force = f"beta{d} * (0.8 * share{d} + 0.1 * share{(d - 1) % count} + 0.1 * share{(d + 1) % count})"
        moves = [("I", "D", f"testing{d}"), ("D", "T", 0.6), ("T", "D", 0.05), ("I", "A", 0.12), ("D", "A", 0.1)]
        flows += [f'entry{d} = {{ to = "S{d}", rate = "{20 + d % 5}" }}']
        flows += [f'infection{d} = {{ from = "S{d}", to = "I{d}", rate = "{force} * S{d}", new_infection = true }}']
        flows += [f'{a}{b}{d} = {{ from = "{a}{d}", to = "{b}{d}", rate = "{rate} * {a}{d}" }}' for a, b, rate in moves]
        flows += [f'exit{a}{d} = {{ from = "{a}{d}", rate = "(mu + {0.4 * (a == "A")}) * {a}{d}" }}' for a in "SIDTA"]
    infected = [f"{kind}{d}" for d in range(count) for kind in "IDTA"]
    return "\n".join([f"infected = {infected}", *initial, *parameters, *define, *flows])
