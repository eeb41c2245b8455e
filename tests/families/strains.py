"""Two pathogens, a and b, that help or hinder each other.

Under fixed forces of infection the model is linear. So a steady state is a force, or a pair of them, that the state
under it exerts again.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import fsolve

import hivjax as hj
from families.cases import Shape, SteadyCase, between, draw_r0, roots_on, spectral_radius


class Move(NamedTuple):
    """Its rate per person is the parameter `name`, times the force of the `pathogen` if there is one."""

    name: str
    source: str
    target: str
    pathogen: str | None = None
    marked: bool = True  # as a new infection, if there is a pathogen


_FIRST = [Move("catch_a", "S", "A", "a"), Move("catch_b", "S", "B", "b"), Move("clear_b", "B", "S")]
_MOVES = {
    "exclusive": [*_FIRST, Move("clear_a", "A", "S")],
    "superinfection": [*_FIRST, Move("clear_a", "A", "S"), Move("second_a", "B", "A", "a")],
    "coinfection": [
        *_FIRST,
        Move("clear_a", "A", "S"),
        Move("second_a", "B", "AB", "a"),
        Move("second_b", "A", "AB", "b"),
        Move("both_clear_a", "AB", "B"),
        Move("both_clear_b", "AB", "A"),
    ],
    # As with TB, a is latent in L and LB, and meeting it again can make it active. As with HIV, b is for life.
    "latent": [
        Move("catch_a", "S", "L", "a"),
        Move("fast_a", "S", "A", "a"),
        Move("activation", "L", "A"),
        Move("reinfection", "L", "A", "a", marked=False),
        Move("clear_a", "A", "L"),
        Move("catch_b", "S", "B", "b"),
        Move("latent_b", "L", "LB", "b"),
        Move("second_b", "A", "AB", "b"),
        Move("second_a", "B", "LB", "a"),
        Move("both_activation", "LB", "AB"),
        Move("both_clear_a", "AB", "LB"),
    ],
}
_CARRIERS = {"a": ("L", "A", "LB", "AB"), "b": ("B", "LB", "AB")}
_INFECTIOUS = {"a": ("A", "AB"), "b": ("B", "LB", "AB")}


@dataclass(frozen=True)
class Strains(Shape):
    structure: str  # a key of _MOVES
    incidence: str  # "standard" or "mass action"
    interaction: str = "protection"  # or "enhancement", or "exclusion": to have both is soon fatal. Only for the draws

    @property
    def moves(self):
        return _MOVES[self.structure]

    @cached_property
    def infected(self):
        return sorted({move.target for move in self.moves} - {"S"})

    @property
    def names(self):
        return ["S", *self.infected]

    def flows(self, t, y, p):
        people = sum(y[name] for name in self.names) if self.incidence == "standard" else 1
        force = {None: 1}
        for pathogen, names in _INFECTIOUS.items():
            sources = sum(p[f"weight_{pathogen}_{name}"] * y[name] for name in names if name in self.names)
            force[pathogen] = p[f"beta_{pathogen}"] * sources / people
        found = {"births": hj.Flow(None, "S", p.births)}
        for name, source, target, pathogen, marked in self.moves:
            rate = p[name] * force[pathogen] * y[source]
            found[f"{name}_flow"] = hj.Flow(source, target, rate, new_infection=bool(pathogen) and marked)
        return found | {f"deaths_{name}": hj.Flow(name, None, p[f"death_{name}"] * y[name]) for name in self.names}


SHAPES = [
    Strains("coinfection", "standard", "enhancement"),
    Strains("coinfection", "mass action", "exclusion"),
    Strains("latent", "standard", "enhancement"),
    Strains("coinfection", "mass action", "protection"),
    Strains("coinfection", "standard", "exclusion"),
    Strains("superinfection", "mass action", "enhancement"),
    Strains("exclusive", "standard"),
]


class StrainsCase(SteadyCase):
    tuned = ("beta_a", "beta_b")

    def by_name(self, prefix):
        return np.array([self.values.get(f"{prefix}_{name}", 0.0) for name in self.shape.names])

    @cached_property
    def matrices(self):
        """The transitions at a force of 1 of each pathogen, and under None those that need no force."""
        place = self.shape.names.index
        found = {None: -np.diag(self.by_name("death"))}
        found |= {pathogen: np.zeros_like(found[None]) for pathogen in "ab"}
        for move in self.shape.moves:
            found[move.pathogen][place(move.source), place(move.source)] -= self.values[move.name]
            found[move.pathogen][place(move.target), place(move.source)] += self.values[move.name]
        return found

    @cached_property
    def inflow(self):
        return self.values["births"] * np.eye(len(self.shape.names))[0]

    @cached_property
    def infectivity(self):
        """As (compartments, pathogens)."""
        return np.array([self.values[f"beta_{one}"] * self.by_name(f"weight_{one}") for one in "ab"]).T

    def people(self, y):
        return y.sum(-1, keepdims=True) if self.shape.incidence == "standard" else 1

    def forces(self, y):
        return y @ self.infectivity / self.people(y)

    def transitions(self, forces):
        a = forces[..., 0, None, None]
        b = forces[..., 1, None, None]
        return self.matrices[None] + a * self.matrices["a"] + b * self.matrices["b"]

    def rhs(self, y):
        return self.inflow + self.transitions(self.forces(y)) @ y

    def under(self, forces):
        """The steady state under fixed forces, which may have leading axes."""
        return np.linalg.solve(-self.transitions(forces), self.inflow[:, None])[..., 0]

    @property
    def disease_free(self):
        return self.inflow / self.values["death_S"]

    def own_r0(self, *pathogens):
        healthy = self.disease_free
        arrivals = sum(
            np.outer(self.matrices[one] @ healthy, self.infectivity[:, "ab".index(one)]) / self.people(healthy)
            for one in pathogens
        )
        return spectral_radius(arrivals[1:, 1:] @ np.linalg.inv(-self.matrices[None][1:, 1:]))

    @property
    def r0(self):
        return self.own_r0("a", "b")

    def grid(self, count):
        return self.values["death_S"] * np.geomspace(1e-5, 1e6, count)

    def alone(self, pathogen, absent):
        only = np.eye(2)["ab".index(pathogen)]

        def surplus(force):
            return self.forces(self.under(np.multiply.outer(force, only))) @ only / force - 1

        present = ~np.isin(self.shape.names, _CARRIERS[absent])
        return [np.where(present, self.under(force * only), 0.0) for force in roots_on(surplus, self.grid(300))]

    def together(self):
        """Searches from each cell of a grid of both forces through which both curves of zero surplus pass."""

        def surplus(logs):
            forces = np.exp(np.clip(logs, axis[0] - 5, axis[-1] + 5))
            return np.log(self.forces(self.under(forces)) / forces)

        axis = np.log(self.grid(50))
        nodes = np.stack(np.meshgrid(axis, axis), -1)
        signs = np.sign(surplus(nodes))
        crossed = (np.abs(signs[1:, 1:] + signs[1:, :-1] + signs[:-1, 1:] + signs[:-1, :-1]) < 4).all(-1)
        found = []
        for guess in ((nodes[1:, 1:] + nodes[:-1, :-1]) / 2)[crossed]:
            logs = fsolve(surplus, guess, xtol=1e-13, maxfev=60, full_output=True)[0]
            if np.abs(surplus(logs)).max() < 1e-11 and not any(np.allclose(logs, old, 0, 1e-6) for old in found):
                found.append(logs)
        return [self.under(np.exp(logs)) for logs in found]

    def endemic_states(self):
        coexist = self.shape.structure != "exclusive"  # else only the one that needs fewer susceptibles is left
        return self.alone("a", absent="b") + self.alone("b", absent="a") + (self.together() if coexist else [])


def propose(shape, random, spreads):
    draw = partial(between, random)
    mu = draw(1e-4, 1)
    people = draw(1, 1e9)
    second = {"protection": (0.05, 1), "enhancement": (2, 30), "exclusion": (2, 20)}[shape.interaction]
    weight = {"protection": (0.3, 1), "enhancement": (1, 5), "exclusion": (0.05, 0.5)}[shape.interaction]
    death = {"A": mu * draw(1, 10), "B": mu * draw(1, 10)}
    fatal = draw(5, 50) if shape.interaction == "exclusion" else 1
    death |= {"S": mu, "L": mu, "LB": death["B"], "AB": fatal * (death["A"] + death["B"] - mu)}
    values = {"births": mu * people, "beta_a": 1.0, "beta_b": 1.0, "catch_a": 1.0, "catch_b": 1.0}
    values |= {"clear_a": mu * draw(0.3, 100), "clear_b": mu * draw(0.1, 30)}
    values |= {"both_clear_a": values["clear_a"] * draw(0.3, 1), "both_clear_b": values["clear_b"] * draw(0.3, 1)}
    values |= {"second_a": draw(*second), "second_b": draw(*second)}
    values |= {"weight_a_A": 1.0, "weight_b_B": 1.0, "weight_a_AB": draw(*weight), "weight_b_AB": draw(*weight)}
    if shape.structure == "latent":
        values |= {"fast_a": draw(0.02, 0.2), "activation": mu * draw(0.05, 1), "reinfection": draw(0.02, 0.6)}
        values |= {"both_activation": values["activation"] * draw(5, 50), "latent_b": 1.0, "weight_b_LB": 1.0}
        values |= {"second_a": draw(1, 3), "second_b": draw(1, 3)}
    values |= {f"death_{name}": death[name] for name in shape.names}
    values |= {f"start_{name}": 0.0 for name in shape.names}
    values |= {"start_S": people * draw(0.5, 2), "start_A": people * draw(1e-4, 0.2)}
    values["start_B"] = people * draw(1e-4, 0.2)

    larger = draw_r0(random, spreads)
    if shape.interaction == "enhancement":  # the other is near its own threshold, where help matters
        smaller = min(draw(0.5, 1.5), larger * draw(0.7, 0.95))
    else:
        smaller = larger * draw(0.4, 0.95)
    unscaled = StrainsCase(shape, values)
    wanted = zip("ab", random.permutation([larger, smaller]))
    return StrainsCase(shape, values | {f"beta_{one}": float(r0 / unscaled.own_r0(one)) for one, r0 in wanted})
