"""Allocation over ten programmes, beside SciPy's SLSQP with finite differences on `hj.simulate`.

    python experiments/benchmarks/allocation.py

SLSQP has one start, at current spending. It works in shares of the budget, runs the past only once, and gets the
loosest tolerance with which it comes within 1e-6 of the least burden. It is timed as SciPy calls it, with one run of
the model for each difference, and again with all the differences of a gradient in one batch.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import hivjax as hj

ROUNDS = 5
SAME_BURDEN = 1e-6
TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
DIFFERENCE = 1e-6  # of the budget
RATE = np.log(1.03)
YEARS_LOST = (1 - np.exp(-30 * RATE)) / RATE
SPREAD = 0.15

ONE_POPULATION = """
[initial]
S = 900000
U = 30000
D = 10000
T = 60000
[parameters]
beta = 0.3
mortality = 0.1
[define]
behaviour = "(1 - 0.3 * condoms.coverage) * (1 - 0.1 * counselling.coverage)"
protection = "behaviour * (1 - 0.045 * prep.coverage) * (1 - 0.15 * circumcision.coverage)"
infectious = "(U + 0.7 * D + 0.15 * (1 - 0.7 * monitoring.coverage) * T) / (S + U + D + T)"
[flows]
infection = { from = "S", to = "U", rate = "beta * protection * S * infectious", new_infection = true }
diagnosis = { from = "U", to = "D", rate = "(0.1 + 0.8 * testing.coverage + 0.3 * tracing.coverage) * U" }
starts = { from = "D", to = "T", rate = "(0.3 + 1.2 * linkage.coverage) * D" }
stops = { from = "T", to = "D", rate = "0.2 * (1 - 0.75 * retention.coverage) * T" }
u_deaths = { from = "U", rate = "mortality * U", hiv_death = true }
d_deaths = { from = "D", rate = "mortality * (1 - 0.3 * care.coverage) * D", hiv_death = true }
t_deaths = { from = "T", rate = "0.01 * T", hiv_death = true }
[equations]
S = "30000 - 0.025 * S"
U = "-0.025 * U"
D = "-0.025 * D"
T = "-0.025 * T"
[economics]
disability = { U = 0.2, D = 0.2, T = 0.078 }
years_lost = 30
[outputs]
burden = "exp(-RATE * t) * (0.2 * (U + D) + 0.078 * T + YEARS_LOST * (u_deaths + d_deaths + t_deaths))"
"""
ONE_POPULATION_PROGRAMMES = {
    "prep": (60, 0.5, "0.01 * S"),
    "condoms": (4, 0.7, "S"),
    "circumcision": (6, 0.6, "0.5 * S"),
    "counselling": (30, 0.8, "0.1 * S"),
    "testing": (8, 0.9, "S + U"),
    "tracing": (50, 0.6, "D + 0.2 * T"),
    "linkage": (80, 0.9, "D"),
    "retention": (40, 0.8, "T"),
    "monitoring": (25, 0.9, "T"),
    "care": (70, 0.8, "D"),
}
GROUPS = [(sex, risk) for sex in ("female", "male") for risk in ("high", "low")]


def programme(name, spend, unit_cost, saturation, eligible):
    fields = f'spend = {spend}\nunit_cost = {unit_cost}\nsaturation = {saturation}\neligible = "{eligible}"'
    return f"\n[programmes.{name}]\n{fields}\n"


def one_population():
    text = ONE_POPULATION + "".join(programme(name, 1e6, *own) for name, own in ONE_POPULATION_PROGRAMMES.items())
    return text, (0, 15), ("beta", "mortality")


def national():
    """The catalogue's `programmes`, with condoms for each of its four groups and outreach to each sex's high risk."""
    text = hj.model_text(hj.load_model("programmes"))
    definitions = "".join(f'"condoms[{s}, {r}]" = "0.4 * rollout * {s}_{r}.coverage"\n' for s, r in GROUPS)
    for sex in ("female", "male"):
        definitions += f'"reached[{sex}, high]" = "rollout * {sex}_outreach.coverage"\n"reached[{sex}, low]" = 0\n'
        text += programme(f"{sex}_outreach", 2e6, 25, 0.7, f"S[{sex}, high]")
    text += "".join(programme(f"{s}_{r}", 3e6, 12 if r == "high" else 5, 0.6, f"S[{s}, {r}]") for s, r in GROUPS)
    burden = "0.274 * sum(U[s, r, late] + D[s, r, late], s, r) + 0.078 * sum(T)"
    burden += " + YEARS_LOST * (sum(U_deaths) + sum(D_deaths) + sum(T_deaths))"
    edits = {
        "[define]\n": f"[define]\n{definitions}",
        "(1 - protection[r])": "(1 - protection[r]) * (1 - condoms[s, r])",
        "(presenting[k] + ": "(presenting[k] + reached[s, r] + ",
        "[outputs]\n": f'[outputs]\nburden = "exp(-RATE * (t - 2026)) * ({burden})"\n',
    }
    return edited(text, edits), (2026, 2036), ("beta", "dropout", "art_mortality")


def risk_groups():
    """The catalogue's, with PrEP for four groups, testing by risk, retention by sex, and monitoring."""
    text = hj.model_text(hj.load_model("risk_groups"))
    definitions = '"offer[s, low]" = 0\n'
    for sex in ("female", "male"):
        text += programme(f"keep_{sex}", 2e5, 40, 0.8, f"sum(T[{sex}, r], r)")
        definitions += f'"kept[{sex}]" = "keep_{sex}.coverage"\n'
        for risk in ("high", "medium"):
            text += programme(f"prep_{sex}_{risk}", 5e5, 60, 0.6, f"S[{sex}, {risk}] + P[{sex}, {risk}]")
            definitions += f'"offer[{sex}, {risk}]" = "prep_{sex}_{risk}.coverage"\n'
    for risk in ("high", "medium", "low"):
        text += programme(f"test_{risk}", 5e5, 10, 0.8, f"sum(N[s, {risk}] - T[s, {risk}], s)")
        definitions += f'"tested[{risk}]" = "test_{risk}.coverage"\n'
    text += programme("monitoring", 2e5, 25, 0.9, "sum(T)")
    text += "[economics]\ndisability = { I = 0.274, T = 0.078 }\nyears_lost = 30\n"
    burden = "0.274 * sum(I) + 0.078 * sum(T) + YEARS_LOST * (sum(aids_deaths) + sum(art_deaths))"
    edits = {
        "[define]\n": f"[define]\n{definitions}",
        "prep_uptake[r] * S": "offer[s, r] * S",
        "diagnosis[k] * I": "(diagnosis[k] + tested[r]) * I",
        "dropout * T": "dropout * (1 - 0.75 * kept[s]) * T",
        "art_mortality * T": "art_mortality * (1 - 0.5 * monitoring.coverage) * T",
        "[outputs]\n": f'[outputs]\nburden = "exp(-RATE * (t - 20)) * ({burden})"\n',
    }
    return edited(text, edits), (20, 35), ("assortativity", "dropout", "art_mortality")


def edited(text, edits):
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    return text


# The search was designed on the first two. Only its first descent's length and its tiles were chosen with the third.
MODELS = {
    "one population, 4 states": one_population,
    "national, 24 states": national,
    "risk groups, 42 states": risk_groups,
}


class Workload:
    def __init__(self, name, members):
        text, self.between, uncertain = MODELS[name]()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.toml"
            path.write_text(text.replace("RATE", str(RATE)).replace("YEARS_LOST", str(YEARS_LOST)))
            self.model = hj.load_model(path)
        usual = {name: float(own.value) for name, own in self.model.parameters.items() if not np.ndim(own.value)}
        ranges = {name: ((1 - SPREAD) * usual[name], (1 + SPREAD) * usual[name]) for name in uncertain}
        self.params = hj.sample(ranges, members, seed=0) if members > 1 else {}
        self.members = members
        self.current = {name: value for name, value in usual.items() if name.endswith(".spend")}
        self.budget = sum(self.current.values())

    def ours(self):
        return hj.allocate(self.model, self.budget, self.params, between=self.between).burden

    def slsqp(self, tolerance, batched):
        first, last = self.between
        own = dict(self.params)
        if first > self.model.start:
            past = hj.simulate(self.model, self.params, [first], outputs=self.model.compartments)
            own |= {f"{name}.initial": np.take(past[name], 0, int(bool(self.params))) for name in past.names}

        def burdens(shares):
            values = dict(own)
            spends = self.budget * np.maximum(shares, 0)
            if len(shares) > 1:
                values = {name: np.concatenate([own[name]] * len(shares)) for name in own} if self.params else values
                spends = spends.repeat(self.members, axis=0)
            values |= dict(zip(self.current, spends.T if len(shares) > 1 else spends[0]))
            run = hj.simulate(self.model, values, [last], t0=first, outputs=["cumulative_burden"])
            return np.reshape(run["cumulative_burden"], (len(shares), -1)).mean(1)

        def gradient(shares):
            found = burdens(shares + DIFFERENCE * np.eye(len(shares) + 1, len(shares), -1))
            return (found[1:] - found[0]) / DIFFERENCE / scale

        start = np.array(list(self.current.values())) / self.budget
        scale = burdens(start[None])[0]
        found = minimize(
            lambda shares: burdens(shares[None])[0] / scale,
            start,
            method="SLSQP",
            jac=gradient if batched else None,
            bounds=[(0, 1)] * len(start),
            constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like},
            options={"ftol": tolerance, "eps": DIFFERENCE, "maxiter": 200},
        )
        return found.fun * scale


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def side_by_side(load):
    least = load.ours()
    calls = [load.ours]
    excess = []
    for batched in (False, True):
        for tolerance in TOLERANCES:
            if (found := load.slsqp(tolerance, batched) / least - 1) < SAME_BURDEN:
                break
        calls.append(lambda tolerance=tolerance, batched=batched: load.slsqp(tolerance, batched))
        excess.append(found)
    return np.median([[seconds(call) for call in calls] for _ in range(ROUNDS)], axis=0), excess


def alone(name, members):
    """In a process of its own: the first call, a warm one, and the peak memory."""
    load = Workload(name, members)
    first = seconds(load.ours)
    warm = np.median([seconds(load.ours) for _ in range(ROUNDS)])
    return first, warm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    # These come first, since a process starts with its parent's peak memory.
    print("| model | members | first call | warm call | peak memory |\n| --- | --- | --- | --- | --- |")
    for name in MODELS:
        for members in (100, 300, 1000):
            done = subprocess.run([sys.executable, __file__, name, str(members)], capture_output=True, check=True)
            first, warm, memory = json.loads(done.stdout)
            print(f"| {name} | {members} | {first:.2g} s | {warm:.2g} s | {memory:.2f} GB |", flush=True)
    print("\n| model | members | `allocate` | SLSQP | ratio | batched | ratio | their burdens over ours, less 1 |")
    print("| --- | --- | --- | --- | --- | --- | --- | --- |")
    for name in MODELS:
        for members in (1, 100):
            (ours, plain, batched), excess = side_by_side(Workload(name, members))
            cells = f"{ours:.2g} s | {plain:.2g} s | {plain / ours:.1f}× | {batched:.2g} s | {batched / ours:.1f}×"
            print(f"| {name} | {members} | {cells} | {excess[0]:.0e}, {excess[1]:.0e} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(json.dumps(alone(sys.argv[1], int(sys.argv[2]))))
