"""Models that count partnerships, in which a new infection can leave a compartment that is already infected."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

import hivjax as hj
from families.cases import Shape, SteadyCase, between, draw_r0, roots_on, spectral_radius


@dataclass(frozen=True)
class Formation(Shape):
    """Singles X and pairs P by the number infected, of the kind of Kretzschmar and Dietz."""

    recovers: bool = False
    fatal: bool = False
    casual: bool = False  # singles also infect each other

    names = ("X0", "X1", "P00", "P01", "P11")
    infected = ("X1", "P01", "P11")

    def flows(self, t, y, p):
        X0, X1, P00, P01, P11 = (y[name] for name in self.names)
        singles = X0 + X1
        freed = p.separation + p.mu
        ends = p.separation + 2 * p.mu
        found = {
            "singles0": hj.Flow(None, "X0", p.entry - (p.pairing + p.mu) * X0 + freed * (2 * P00 + P01)),
            "singles1": hj.Flow(None, "X1", -(p.pairing + p.mu) * X1 + freed * (2 * P11 + P01)),
            "pairs00": hj.Flow(None, "P00", p.pairing * X0**2 / (2 * singles) - ends * P00),
            "pairs01": hj.Flow(None, "P01", p.pairing * X0 * X1 / singles - ends * P01),
            "pairs11": hj.Flow(None, "P11", p.pairing * X1**2 / (2 * singles) - ends * P11),
            "infection": hj.Flow("P01", "P11", p.beta * P01, new_infection=True),
        }
        if self.recovers:
            found["single_recovers"] = hj.Flow("X1", "X0", p.gamma * X1)
            found["last_recovers"] = hj.Flow("P01", "P00", p.gamma * P01)
            found["one_recovers"] = hj.Flow("P11", "P01", 2 * p.gamma * P11)
        if self.fatal:
            found["single_dies"] = hj.Flow("X1", None, p.alpha * X1)
            found["healthy_widowed"] = hj.Flow("P01", "X0", p.alpha * P01)
            found["infected_widowed"] = hj.Flow("P11", "X1", 2 * p.alpha * P11)
        if self.casual:
            found["casual_infection"] = hj.Flow("X0", "X1", p.casual * X0 * X1 / singles, new_infection=True)
        return found


@dataclass(frozen=True)
class Network(Shape):
    """The pairwise SIS model. S and I count people, and SS, SI and II count edges."""

    both_ends: bool  # whether the infection of an edge's second end is marked too

    names = ("S", "I", "SS", "SI", "II")
    infected = ("I", "SI", "II")

    def flows(self, t, y, p):
        outside = p.beta * (p.degree - 1) / p.degree * y["SI"] / y["S"]
        return {
            "infection": hj.Flow("S", "I", p.beta * y["SI"], new_infection=True),
            "recovery": hj.Flow("I", "S", p.gamma * y["I"]),
            "first_end": hj.Flow("SS", "SI", 2 * outside * y["SS"], new_infection=True),
            "second_end": hj.Flow("SI", "II", (p.beta + outside) * y["SI"], new_infection=self.both_ends),
            "last_recovers": hj.Flow("SI", "SS", p.gamma * y["SI"]),
            "one_recovers": hj.Flow("II", "SI", 2 * p.gamma * y["II"]),
        }


SHAPES = [
    Formation(),
    Network(both_ends=False),
    Formation(recovers=True),
    Formation(fatal=True, casual=True),
    Network(both_ends=True),
]


class FormationCase(SteadyCase):
    """Every flow but entry is in proportion to the population, so the share of singles infected sets the rest."""

    tuned = ("beta", "pairing")

    @cached_property
    def transitions(self):
        """All that is linear in the state."""
        p = self.p
        leaves = p.pairing + p.mu
        freed = p.separation + p.mu
        ends = p.separation + 2 * p.mu
        return np.array(
            [
                [-leaves, p.gamma, 2 * freed, freed + p.alpha, 0],
                [0, -leaves - p.gamma - p.alpha, 0, freed, 2 * (freed + p.alpha)],
                [0, 0, -ends, p.gamma, 0],
                [0, 0, 0, -ends - p.beta - p.gamma - p.alpha, 2 * p.gamma],
                [0, 0, 0, p.beta, -ends - 2 * (p.gamma + p.alpha)],
            ]
        )

    def meetings(self, X0, X1):
        p = self.p
        casual = p.casual * X0 * X1
        formed = p.pairing * np.array([X0**2 / 2, X0 * X1, X1**2 / 2])
        return np.array([-casual, casual, *formed]) / (X0 + X1)

    def rhs(self, y):
        return self.p.entry * np.eye(5)[0] + self.transitions @ y + self.meetings(y[0], y[1])

    def per_single(self, share):
        """The state with one single, of whom this share is infected, and with the pairs at rest."""
        pairs = np.linalg.solve(-self.transitions[2:, 2:], self.meetings(1 - share, share)[2:])
        return np.array([1 - share, share, *pairs])

    def change(self, share):
        """Of that state, without entry."""
        return self.transitions @ self.per_single(share) + self.meetings(1 - share, share)

    def state(self, share):
        return self.per_single(share) * self.p.entry / -self.change(share)[0]

    @property
    def disease_free(self):
        return self.state(0.0)

    @property
    def r0(self):
        p = self.p
        arrivals = np.array([[p.casual, 0, 0], [0, 0, 0], [0, p.beta, 0]])
        exits = -self.transitions[np.ix_([1, 3, 4], [1, 3, 4])]
        exits[1, 0] = -p.pairing  # a rare infected single finds a healthy partner
        exits[2, 1] = 0  # that arrival is a new infection, though its departure from P01 stays here
        return spectral_radius(arrivals @ np.linalg.inv(exits))

    def endemic_states(self):
        shares = roots_on(lambda share: self.change(share)[1] / share, np.geomspace(1e-8, 1, 400))
        return [self.state(share) for share in shares]


class NetworkCase(SteadyCase):
    tuned = ("beta",)
    neutral = 2

    def rhs(self, y):
        p = self.p
        S, I, SS, SI, II = y
        closure = (1 - 1 / p.degree) / S
        gain = p.beta * SI - p.gamma * I
        healthy_edges = p.gamma * SI - 2 * p.beta * closure * SS * SI
        infected_edges = p.beta * (SI + closure * SI**2) - 2 * p.gamma * II
        return np.array([-gain, gain, healthy_edges, -healthy_edges - infected_edges, infected_edges])

    @property
    def disease_free(self):
        return np.array([self.start[:2].sum(), 0, self.start[2:].sum(), 0, 0])

    @property
    def r0(self):
        p = self.p
        return p.beta * p.degree / (p.beta + p.gamma) if self.shape.both_ends else p.beta * (p.degree - 1) / p.gamma

    def state(self, outside):
        """At rest, given the rate at which others infect an edge's healthy end, whatever the number of edges."""
        p = self.p
        people = self.disease_free[0]
        I = people * outside / (outside + p.gamma * (1 - 1 / p.degree))
        SI = p.gamma * I / p.beta
        return np.array([people - I, I, SI * p.gamma / (2 * outside), SI, SI * (p.beta + outside) / (2 * p.gamma)])

    def endemic_states(self):
        def spare_edges(outside):
            return self.state(outside)[2:].sum(0) - self.disease_free[2]

        return [self.state(root) for root in roots_on(spare_edges, self.p.gamma * np.geomspace(1e-8, 1e5, 400))]


def propose(shape, random, spreads):
    draw = partial(between, random)
    pace = draw(1e-3, 1e1)
    people = draw(1e1, 1e9)
    share = draw(1e-4, 0.5)
    mixed = np.array([(1 - share) ** 2, 2 * share * (1 - share), share**2])
    if isinstance(shape, Network):
        degree = draw(2.5, 50)
        start = people * np.array([1 - share, share, *(degree / 2 * mixed)])
        values = {"degree": degree, "gamma": pace, "beta": draw_r0(random, spreads) * pace / (degree - 1)}
        return NetworkCase(shape, values | _starts(shape, start))
    values = {
        "mu": pace,
        "entry": pace * people,
        "pairing": pace * draw(1, 300),
        "separation": pace * draw(0.3, 100),
        "beta": pace * draw(1, 300),
        "gamma": pace * draw(0.1, 10) * shape.recovers,
        "alpha": pace * draw(0.3, 5) * shape.fatal,
        "casual": pace * draw(0.1, 10) * shape.casual,
    }
    start = people * np.array([1 - share, share, *(draw(0.01, 1) * mixed)])
    return FormationCase(shape, values | _starts(shape, start))


def _starts(shape, start):
    return {f"start_{name}": float(value) for name, value in zip(shape.names, start)}
