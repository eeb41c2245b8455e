"""Groups that infect each other, but that no flow joins, so that each keeps its size.

The share of a group that is infected is a rising, concave function of the shares in all groups. Newton's method from
above therefore finds the one fixed point that is positive in a given set of groups.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np

import hivjax as hj
from families.cases import Shape, SteadyCase, between, draw_r0, spectral_radius


@dataclass(frozen=True)
class Groups(Shape):
    count: int
    stages: str  # "SI" if recovery leads back to S, or "SIR" if it gives an immunity that wanes
    arrays: bool = False
    births: bool = False  # each death is replaced, in its own group
    one_way: bool = False  # a group infects only itself and those after it

    @property
    def names(self):
        return [f"{stage}{group}" for stage in self.stages for group in range(self.count)]

    @property
    def infected(self):
        return ["I"] if self.arrays else [f"I{group}" for group in range(self.count)]

    @property
    def initial(self):
        if not self.arrays:
            return super().initial
        return {stage: lambda p, stage=stage: self.stacked(p, f"start_{stage}") for stage in self.stages}

    def stacked(self, source, prefix):
        return jnp.stack([source[f"{prefix}{group}"] for group in range(self.count)])

    def flows(self, t, y, p):
        held = {stage: y[stage] if self.arrays else self.stacked(y, stage) for stage in self.stages}
        sizes = sum(held.values())
        contacts = self.stacked(p, "contacts")
        offered = contacts * held["I"]
        at_random = (jnp.cumsum(offered) if self.one_way else offered.sum()) / (contacts * sizes).sum()
        force = p.beta * contacts * (p.within * held["I"] / sizes + (1 - p.within) * at_random)
        moves = {
            "infection": ("S", "I", force * held["S"]),
            "recovery": ("I", "R" if "R" in held else "S", self.stacked(p, "recovery") * held["I"]),
        }
        if "R" in held:
            moves["waning"] = ("R", "S", p.waning * held["R"])
        if self.births:
            moves["births"] = (None, "S", p.mu * sizes)
            moves |= {f"deaths_{stage}": (stage, None, p.mu * held[stage]) for stage in held}
        if self.arrays:
            return {name: hj.Flow(*move, new_infection=name == "infection") for name, move in moves.items()}
        return {
            f"{name}_{group}": hj.Flow(
                source and f"{source}{group}", target and f"{target}{group}", rate[group], name == "infection"
            )
            for name, (source, target, rate) in moves.items()
            for group in range(self.count)
        }


SHAPES = [
    Groups(2, "SI"),
    Groups(3, "SIR", arrays=True, births=True),
    Groups(3, "SIR"),
    Groups(4, "SI", arrays=True),
    Groups(2, "SIR", births=True),
    Groups(3, "SI", one_way=True),
]


class GroupsCase(SteadyCase):
    tuned = ("beta",)

    @property
    def neutral(self):
        return self.shape.count

    def by_group(self, prefix):
        return np.array([self.values[f"{prefix}{group}"] for group in range(self.shape.count)])

    @cached_property
    def group_sizes(self):
        return self.start.reshape(-1, self.shape.count).sum(0)

    @cached_property
    def recovery(self):
        return self.by_group("recovery")

    def transmission(self, sizes):
        """The force on each group (rows) if all of one group (columns) were infected."""
        v = self.values
        contacts = self.by_group("contacts")
        partners = np.tile(contacts * sizes / (contacts @ sizes), (len(sizes), 1))
        partners = np.tril(partners) if self.shape.one_way else partners
        return v["beta"] * contacts[:, None] * (v["within"] * np.eye(len(sizes)) + (1 - v["within"]) * partners)

    def rhs(self, y):
        mu = self.values["mu"]
        S, I, *immune = y.reshape(-1, self.shape.count)
        sizes = S + I + sum(immune)
        gain = S * (self.transmission(sizes) @ (I / sizes)) - (self.recovery + mu) * I
        if not immune:
            return np.concatenate([-gain, gain])
        immunity = self.recovery * I - (self.values["waning"] + mu) * immune[0]
        return np.concatenate([-gain - immunity, gain, immunity])

    @cached_property
    def next_generation(self):
        """In shares of each group. It is similar to F V^-1, and so has the same eigenvalues."""
        return self.transmission(self.group_sizes) / (self.recovery + self.values["mu"])[:, None]

    @property
    def r0(self):
        return spectral_radius(self.next_generation)

    @property
    def immune_per_case(self):
        return ("R" in self.shape.stages) * self.recovery / (self.values["waning"] + self.values["mu"])

    def state(self, infected_shares):
        immune = self.immune_per_case * infected_shares
        shares = [1 - infected_shares - immune, infected_shares, immune][: len(self.shape.stages)]
        return (np.array(shares) * self.group_sizes).ravel()

    @property
    def disease_free(self):
        return self.state(np.zeros(self.shape.count))

    def endemic_from(self, first):
        """The state in which the groups before `first` are free of infection."""
        matrix = self.next_generation[first:, first:]
        held = 1 + self.immune_per_case[first:]
        shares = 1 / held
        for _ in range(60):
            pressure = matrix @ shares
            slope = matrix / (1 + held * pressure)[:, None] ** 2
            shares = shares - np.linalg.solve(np.eye(len(held)) - slope, shares - pressure / (1 + held * pressure))
        return self.state(np.append(np.zeros(first), shares))

    def endemic_states(self):
        if self.shape.one_way:
            return [self.endemic_from(first) for first in np.flatnonzero(np.diag(self.next_generation) > 1)]
        return [self.endemic_from(0)] if self.r0 > 1 else []


def propose(shape, random, spreads):
    draw = partial(between, random)
    pace = draw(1e-2, 1e2)
    people = draw(1, 1e7)
    values = {"beta": 1.0, "within": draw(0.2, 0.9) if shape.one_way else draw(0.01, 0.95)}
    values |= {"waning": pace * draw(0.01, 3), "mu": pace * draw(1e-3, 0.3) * shape.births}
    for group in range(shape.count):
        size = people * draw(1, 300)
        infected = draw(1e-4, 0.6) * (group == 0 or random.random() < 0.5)
        immune = draw(0.01, 0.3) * ("R" in shape.stages)
        shares = {"S": 1 - infected - immune, "I": infected, "R": immune}
        values |= {f"start_{stage}{group}": size * shares[stage] for stage in shape.stages}
        values |= {f"contacts{group}": draw(1, 3 if shape.one_way else 30), f"recovery{group}": pace * draw(0.5, 2)}
    unscaled = GroupsCase(shape, values)
    return unscaled.scaled("beta", float(draw_r0(random, spreads) / unscaled.r0))
