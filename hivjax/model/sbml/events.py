"""SBML's events as pulses.

Pulses that are due together fire in the order of the file, each sees what the last one left, and none is called off.
Where an SBML event asks for more, and an event before it could make a difference, a pulse that fires ahead of all the
events notes what is needed in a compartment of its own. Events of equal priority that compete draw lots.
"""

from typing import NamedTuple

from hivjax.errors import warn
from hivjax.model.files.language.syntax import Node
from hivjax.model.sbml import lots, terms
from hivjax.model.sbml.document import unsupported
from hivjax.model.sbml.draft import DELAY, Draft, PulseEntry
from hivjax.model.sbml.terms import ONE, TIME, ZERO

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


class Event(NamedTuple):
    name: str
    trigger: Node
    changes: dict[str, Node]
    priority: Node | None
    initial_value: bool  # the trigger is taken to have been true before the start
    persistent: bool
    values_from_trigger_time: bool


def add_pulses(draft: Draft, events: list[Event]) -> None:
    ahead: dict[str, PulseEntry] = {}
    fired: list[tuple[Event, Node]] = []
    shared_times: list[Node] = []
    ordered = _by_priority(events)
    rivals = _rivals(draft, ordered)
    drawn = {name: _note(draft, f"{name}_lot", f"the lot of {name} while it is due") for name in rivals if rivals[name]}
    latest = _generator(draft, list(drawn)) if drawn else ZERO
    for event in ordered:
        if any(DELAY in draft.reads(value) for value in event.changes.values()):
            raise unsupported(f"the event {event.name!r} assigns a delayed value")
        when, at_start = _timing(draft, event)
        disturbed = {name for other, its in fired if not _are_apart(when, its) for name in other.changes}
        disturbed |= {name for other in rivals[event.name] for name in other.changes}
        fired.append((event, when))
        if _is_timed(draft, when) and any(_interact(draft, event, other) for other in events if other is not event):
            shared_times.append(when)
            when = _tied(shared_times)
        changes = dict(event.changes)
        noted = {}
        for name, value in event.changes.items():
            if event.values_from_trigger_time and draft.reads(value) & disturbed:
                note = _note(draft, f"{event.name}_{name}", f"the value of {name} that {event.name} will assign")
                noted[note.text] = value
                changes[name] = note
        pulse = PulseEntry(when, at_start, changes)
        due = None
        if event.name in drawn:
            due = drawn[event.name]
            noted |= dict.fromkeys([due.text, latest.text], lots.following(latest))
            its_turn = lots.is_highest(due, [drawn[other.name] for other in rivals[event.name]])
            # Its turn may seem to have come before a rival has drawn, so it is checked again as the pulse fires.
            pulse = PulseEntry(its_turn, ZERO, _only_if(its_turn, changes | {due.text: ZERO}))
        elif not event.persistent and draft.reads(when) & disturbed:
            due = _note(draft, f"{event.name}_due", f"1 while the trigger of {event.name} holds")
            noted[due.text] = ONE
            pulse = PulseEntry(when, at_start, _only_if(due, changes))
        if due is not None and not event.persistent:
            ahead[draft.fresh(f"{event.name}_called_off")] = PulseEntry(terms.opposite(when), ZERO, {due.text: ZERO})
        if noted:
            ahead[draft.fresh(f"{event.name}_triggered")] = PulseEntry(when, at_start, noted)
        draft.pulses[event.name] = pulse
    draft.pulses = ahead | draft.pulses


def _only_if(condition: Node, changes: dict[str, Node]) -> dict[str, Node]:
    return {name: terms.call("if", condition, value, terms.name(name)) for name, value in changes.items()}


def _rivals(draft: Draft, events: list[Event]) -> dict[str, list[Event]]:
    """For each event whose order among those of its priority could matter, the others of which that is true."""

    def have_one_priority(first: Event, second: Event) -> bool:
        if first is second or first.priority is None or second.priority is None:
            return False
        return terms.value_of(first.priority) == terms.value_of(second.priority)

    def compete(first: Event, second: Event) -> bool:
        if not have_one_priority(first, second) or _are_apart(_condition(draft, first), _condition(draft, second)):
            return False
        return _interact(draft, first, second)

    competing = [event for event in events if any(compete(event, other) for other in events)]
    rivals = {event.name: [other for other in competing if have_one_priority(event, other)] for event in competing}
    return {event.name: rivals.get(event.name, []) for event in events}


def _generator(draft: Draft, events: list[str]) -> Node:
    """The compartment from which these events draw their lots."""
    latest = _note(draft, "lot", "the latest random number, by which events of equal priority are ordered")
    draft.initial[latest.text] = lots.FIRST_LOT
    warn(
        f"The events {', '.join(map(repr, events[:8]))} have equal priorities, so those that are due together fire in "
        f"a random order, and a run is one draw. For others, set '{latest.text}.initial' to numbers between 0 and 1."
    )
    return latest


def _by_priority(events: list[Event]) -> list[Event]:
    def rank(event: Event) -> float:
        if event.priority is None:
            return float("inf")
        priority = terms.value_of(event.priority)
        if priority is None:
            raise unsupported(f"the event {event.name!r} has a priority that is a formula and not a number")
        return -priority

    return sorted(events, key=rank) if len(events) > 1 else events


def _interact(draft: Draft, first: Event, second: Event) -> bool:
    """Whether their order could matter."""

    def touched(event: Event) -> set[str]:
        return set(event.changes).union(*map(draft.reads, (event.trigger, *event.changes.values())))

    return bool(touched(first) & second.changes.keys() or touched(second) & first.changes.keys())


def _tied(conditions: list[Node]) -> Node:
    """The last of these times, read by the clock of the first that equals it.

    The solver puts times that are written differently in an order of its own, even where their values are equal.
    """
    when = own = conditions[-1]
    for other in reversed(dict.fromkeys(conditions[:-1])):
        if not _are_apart(own, other) and other != own:
            when = terms.call("if", terms.compare(own.parts[1], "==", other.parts[1]), other, when)
        elif other == own:
            when = own
    return when


def _is_timed(draft: Draft, when: Node, signs: tuple[str, ...] = (">=",)) -> bool:
    return when.kind == "compare" and when.text in signs and when.parts[0] == TIME and not draft.reads(when.parts[1])


def _note(draft: Draft, wanted: str, meaning: str) -> Node:
    name = draft.fresh(wanted)
    draft.initial[name] = ZERO
    draft.meanings[name] = meaning
    return terms.name(name)


def _condition(draft: Draft, event: Event) -> Node:
    when = terms.truth(event.trigger)
    if when.kind == "compare" and when.parts[1] == TIME:
        when = terms.compare(TIME, _MIRRORED[when.text], when.parts[0])
    if _is_timed(draft, when, (">", "==")):  # one spelling, so that events at one time are due together
        when = when._replace(text=">=")
    return when


def _timing(draft: Draft, event: Event) -> tuple[Node, Node]:
    """The pulse's condition, and whether it fires if that holds from the start."""
    trigger = terms.truth(event.trigger)
    when = _condition(draft, event)
    if (_fixed_time(when) or 0) > 0:
        return when, ZERO
    if not event.initial_value:
        return when, ONE
    # A pulse reads the time just after the start, when `t > 0` has turned true already.
    return when, terms.opposite(draft.before(trigger, ZERO)) if "t" in draft.reads(when) else ZERO


def _fixed_time(when: Node) -> float | None:
    is_timed = when.kind == "compare" and when.text == ">=" and when.parts[0] == TIME
    return terms.value_of(when.parts[1]) if is_timed else None


def _are_apart(first: Node, second: Node) -> bool:
    times = _fixed_time(first), _fixed_time(second)
    return None not in times and times[0] != times[1]
