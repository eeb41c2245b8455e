"""Target cells x, cells in eclipse e, productive cells y and virus v, with CTL z and antibodies w.

Each immune response that is present fixes one infected compartment, so every steady state has a closed form.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

import hivjax as hj
from families.cases import Shape, SteadyCase, between, draw_r0


@dataclass(frozen=True)
class Host(Shape):
    eclipse: bool = False
    absorbed: bool = False  # infecting a cell uses up a virion
    ctl: str = "none"  # or "bilinear", "saturating", or "impaired": a high load harms them, so that two states last
    antibodies: bool = False
    culture: bool = False  # healthy cells are neither supplied nor lost
    divides: bool = False  # healthy cells grow logistically, which can leave every steady state unstable

    @property
    def infected(self):
        return ["e"] * self.eclipse + ["y", "v"]

    @property
    def names(self):
        return ["x", *self.infected] + ["z"] * (self.ctl != "none") + ["w"] * self.antibodies

    def flows(self, t, y, p):
        infections = p.beta * y["x"] * y["v"]
        found = {
            "infection": hj.Flow("x", self.infected[0], infections, new_infection=True),
            "lysis": hj.Flow("y", None, p.lysis * y["y"]),
            "production": hj.Flow(None, "v", p.production * y["y"]),
            "clearance": hj.Flow("v", None, p.clearance * y["v"]),
        }
        if not self.culture:
            found["supply"] = hj.Flow(None, "x", p.supply)
            found["turnover"] = hj.Flow("x", None, p.turnover * y["x"])
        if self.divides:
            found["divisions"] = hj.Flow(None, "x", p.division * y["x"] * (1 - y["x"] / p.cells))
        if self.eclipse:
            found["onset"] = hj.Flow("e", "y", p.onset * y["e"])
            found["abortion"] = hj.Flow("e", None, p.abortion * y["e"])
        if self.absorbed:
            found["absorption"] = hj.Flow("v", None, infections)
        if self.ctl != "none":
            stimulus = y["y"] if self.ctl == "bilinear" else y["y"] / (1 + p.saturation * y["y"])
            found["killing"] = hj.Flow("y", None, p.killing * y["y"] * y["z"])
            found["expansion"] = hj.Flow(None, "z", p.expansion * stimulus * y["z"])
            found["ctl_decay"] = hj.Flow("z", None, p.ctl_decay * y["z"])
        if self.ctl == "impaired":
            found["impairment"] = hj.Flow("z", None, p.impairment * y["y"] * y["z"])
        if self.antibodies:
            found["neutralisation"] = hj.Flow("v", None, p.neutralisation * y["v"] * y["w"])
            found["antibodies"] = hj.Flow(None, "w", (p.secretion * y["v"] - p.antibody_decay) * y["w"])
        return found


SHAPES = [
    Host(ctl="bilinear"),
    Host(ctl="bilinear", antibodies=True),
    Host(ctl="impaired"),
    Host(eclipse=True, absorbed=True),
    Host(eclipse=True, ctl="bilinear"),
    Host(absorbed=True, antibodies=True),
    Host(eclipse=True, absorbed=True, ctl="saturating", antibodies=True),
    Host(absorbed=True, ctl="impaired", antibodies=True),
    Host(culture=True),
    Host(eclipse=True, absorbed=True, culture=True),
    Host(eclipse=True, divides=True),
    Host(eclipse=True, divides=True, ctl="bilinear"),
]


class HostCase(SteadyCase):
    @property
    def neutral(self):
        return int(self.shape.culture)  # a culture without virus rests at any number of cells

    @property
    def tuned(self):
        return ["production"] + ["expansion"] * (self.shape.ctl != "none") + ["secretion"] * self.shape.antibodies

    @property
    def maturing(self):
        """The share of infected cells that come to produce virus."""
        return self.p.onset / (self.p.onset + self.p.abortion) if self.shape.eclipse else 1.0

    def state(self, **levels):
        return np.array([levels.get(name, 0.0) for name in self.shape.names])

    def renewal(self, x):
        return (self.p.cells - x) * (self.p.turnover + self.p.division * x / self.p.cells)

    def healthy_cells(self, v):
        """Where renewal balances infection."""
        p = self.p
        return positive_roots(p.division / p.cells, p.turnover + p.beta * v - p.division, -p.supply)[0]

    def rhs(self, state):
        p = self.p
        levels = dict(zip(self.shape.names, state))
        x, e, y, v, z, w = (levels.get(name, 0.0) for name in "xeyvzw")
        infections = p.beta * x * v
        return self.state(
            x=self.renewal(x) - infections,
            e=infections - (p.onset + p.abortion) * e,
            y=(p.onset * e if self.shape.eclipse else infections) - (p.lysis + p.killing * z) * y,
            v=p.production * y - (p.clearance + p.neutralisation * w) * v - self.shape.absorbed * infections,
            z=(p.expansion * y / (1 + p.saturation * y) - p.impairment * y - p.ctl_decay) * z,
            w=(p.secretion * v - p.antibody_decay) * w,
        )

    @property
    def disease_free(self):
        p = self.p
        return self.state(x=p.start_x + p.start_y if self.shape.culture else p.cells)

    @property
    def r0(self):
        p = self.p
        entry = p.beta * self.disease_free[0]
        return self.maturing * p.production / p.lysis * entry / (p.clearance + self.shape.absorbed * entry)

    def ctl_levels(self):
        """Each y at which CTL neither grow nor decay."""
        p = self.p
        if self.shape.ctl == "none":
            return []
        linear = p.impairment + p.ctl_decay * p.saturation - p.expansion
        return positive_roots(p.impairment * p.saturation, linear, p.ctl_decay)

    def virus_without_antibodies(self, y):
        """At the level y that CTL fix, or without CTL if that is None."""
        p = self.p
        absorbed = self.shape.absorbed
        if y is None:
            net_burst = self.maturing * p.production / p.lysis - absorbed
            return self.renewal(p.clearance / (p.beta * net_burst)) * net_burst / p.clearance if self.r0 > 1 else 0.0
        made = p.production * y
        assert not (absorbed and self.shape.divides), "that would be a cubic"
        linear = p.clearance * p.turnover + p.beta * (absorbed * p.supply - made)
        return positive_roots(p.clearance * p.beta, linear, -made * p.turnover)[0]

    def endemic_states(self):
        p = self.p
        if self.shape.culture:
            return []
        found = []
        antibody_levels = [p.antibody_decay / p.secretion] * self.shape.antibodies
        for fixed_y, fixed_v in product([None, *self.ctl_levels()], [None, *antibody_levels]):
            v = fixed_v or self.virus_without_antibodies(fixed_y)
            if v <= 0:
                continue
            x = self.healthy_cells(v)
            infections = p.beta * x * v
            y = fixed_y or self.maturing * infections / p.lysis
            z = (self.maturing * infections / y - p.lysis) / p.killing if fixed_y else 0.0
            surplus = p.production * y - p.clearance * v - self.shape.absorbed * infections
            w = surplus / (p.neutralisation * v) if fixed_v else 0.0
            if z >= 0 and w >= 0:
                found.append(self.state(x=x, e=infections / (p.onset + p.abortion), y=y, v=v, z=z, w=w))
        return found


def positive_roots(*coefficients):
    return sorted(root.real for root in np.roots(coefficients) if root.imag == 0 and root.real > 0)


def propose(shape, random, spreads):
    draw = partial(between, random)
    lysis = draw(1e-2, 1e2)
    cells = draw(1e2, 1e9)
    turnover = lysis * (draw(0.002, 0.05) if shape.divides else draw(0.01, 0.5))
    clearance = lysis * draw(1, 5 if shape.divides else 50)
    values = {
        "cells": cells,
        "lysis": lysis,
        "division": lysis * draw(0.3, 3) if shape.divides else 0.0,
        "turnover": 0.0 if shape.culture else turnover,
        "supply": 0.0 if shape.culture else turnover * cells,
        "clearance": clearance,
        "beta": clearance / cells * draw(1e-2 if shape.absorbed else 1e-4, 3),
        "production": 1.0,
        "onset": lysis * draw(0.3, 5),
        "abortion": lysis * draw(0.01, 0.5),
        "start_x": cells * (1.0 if shape.culture else draw(0.5, 2)),
        "start_e": 0.0,
        "start_y": cells * draw(1e-4, 0.1) * (random.random() < 0.5),
    }
    values["production"] = draw_r0(random, spreads) / HostCase(shape, values).r0
    case = HostCase(shape, values)

    # The responses set in at levels on either side of those that the infection reaches without them.
    infections = turnover * cells if shape.culture else case.renewal(cells / max(case.r0, 1.05))
    usual_y = case.maturing * infections / lysis
    usual_v = values["production"] * usual_y / clearance
    usual_z = draw(1e-2, 1e4)
    usual_w = draw(1e-2, 1e6)
    antibody_decay = lysis * draw(0.03, 1)
    values = values | _ctl_rates(shape, draw, usual_y, decay=lysis * draw(0.03, 1))
    values |= {
        "killing": lysis / usual_z,
        "neutralisation": clearance / usual_w,
        "antibody_decay": antibody_decay,
        "secretion": antibody_decay / usual_v * draw(0.4, 30),
        "start_v": cells * draw(0.1, 100) if shape.culture else usual_v * draw(1e-5, 1),
        "start_z": usual_z * draw(1e-2, 10) if shape.ctl == "impaired" else usual_z * draw(1e-4, 1),
        "start_w": usual_w * draw(1e-4, 1),
    }
    return replace(case, values=values)


def _ctl_rates(shape, draw, usual_y, decay):
    """Rates at which CTL grow when y is above `low`, and if they are impaired, below `high`."""
    low = usual_y / (draw(2, 20) if shape.ctl == "impaired" else draw(0.3, 3 if shape.divides else 20))
    high = low * draw(1.5, 8)
    saturation = draw(0.1, 2) / low if shape.ctl in ("saturating", "impaired") else 0.0
    impairment = decay / (saturation * low * high) if shape.ctl == "impaired" else 0.0
    expansion = (decay / low + impairment) * (1 + saturation * low)
    return {"ctl_decay": decay, "saturation": saturation, "impairment": impairment, "expansion": expansion}
