"""What a flow diagram shows, with no geometry. Labels are TeX mathematics, without dollar signs."""

from collections import defaultdict
from typing import NamedTuple

from hivjax.model.model import Model, resolve
from hivjax.model.notation import tex_names, upright
from hivjax.model.spec import Spec
from hivjax.model.strata import joined
from hivjax.report.diagram.directions import Directions


class Compartment(NamedTuple):
    name: str
    label: str
    infected: bool = False


class Arrow(NamedTuple):
    """An end that is None is outside the model. One from a compartment to itself is drawn as a loop."""

    source: str | None
    target: str | None
    label: str
    new_infection: bool = False
    pulse: bool = False


class Graph(NamedTuple):
    compartments: tuple[Compartment, ...]
    arrows: tuple[Arrow, ...]


def graph_of(model: Model) -> Graph:
    spec = resolve(model)[0]
    directions = Directions(spec)
    return Graph(compartments_of(spec), (*named_flows(spec, directions), *named_pulses(spec, directions)))


def compartments_of(spec: Spec) -> tuple[Compartment, ...]:
    """An array is one box, with its strata as subscripts."""
    written = {name: joined(name, spec.strata.axes_of.get(name, ())) for name in spec.initial}
    labels = tex_names(written.values())
    return tuple(Compartment(name, labels[written[name]], name in spec.infected) for name in spec.initial)


def named_flows(spec: Spec, directions: Directions) -> list[Arrow]:
    """Labelled with the flows' names. Those of one kind between the same ends share an arrow."""
    terms: dict[tuple[str | None, str | None, bool], list[str]] = defaultdict(list)
    for name, route in spec.routes.items():
        # A term of an equation enters its compartment, but -mu * S is an exit.
        if route.source is None and directions.is_negative(name):
            terms[route.target, None, False].append(f"- {upright(name)}")
        else:
            terms[route.source, route.target, bool(route.new_infection)].append(f"+ {upright(name)}")
    return [
        Arrow(source, target, " ".join(own).removeprefix("+ "), new_infection)
        for (source, target, new_infection), own in terms.items()
    ]


def named_pulses(spec: Spec, directions: Directions) -> list[Arrow]:
    return [
        Arrow(source, target, upright(name), pulse=True)
        for name in spec.pulses
        for source, target in directions.moves(name)
    ]
