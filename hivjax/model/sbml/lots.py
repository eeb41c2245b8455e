"""Events of equal priority, which SBML fires in a random order.

Each draws a lot when it is set off, and waits until no rival holds a higher one. The lots come from Lehmer's generator,
whose state is a compartment. So the translation stays a plain model file, and a run can be repeated.
"""

from hivjax.model.files.language.syntax import Node
from hivjax.model.sbml import terms
from hivjax.model.sbml.terms import ZERO, call, joined, number

# A prime and a primitive root of it, so every lot comes once in 65,536 draws. Their product is exact in 32-bit floats.
_MODULUS = 65_537
_MULTIPLIER = 237
FIRST_LOT = number(0.618)  # any number between 0 and 1 would do


def following(lot: Node) -> Node:
    """The next lot, which is above 0 and below 1."""
    state = joined(call("floor", joined(call("mod", lot, number(1)), "*", number(_MODULUS - 1))), "+", number(1))
    drawn = call("mod", joined(state, "*", number(_MULTIPLIER)), number(_MODULUS))
    return joined(joined(drawn, "-", number(0.5)), "/", number(_MODULUS - 1))


def is_highest(own: Node, rivals: list[Node]) -> Node:
    """Whether it is the turn of the event with the lot `own`. One that is not due holds 0."""
    return terms.product(terms.compare(own, ">", other) for other in [ZERO, *rivals])
