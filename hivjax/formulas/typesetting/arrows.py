"""The rates of a model's flows as the labels of a diagram, in which an array is one box."""

from collections import defaultdict
from typing import NamedTuple

from sympy import Add, Basic, Expr, Symbol, factor_terms

from hivjax.formulas.algebra.names import SHARED, Named, names_in, rewriter, size
from hivjax.formulas.algebra.system import Move
from hivjax.formulas.algebra.transfers import transfers
from hivjax.formulas.derivation import Derivation
from hivjax.formulas.typesetting.printer import width
from hivjax.formulas.typesetting.typesetter import Typesetter
from hivjax.model.notation import upright
from hivjax.model.strata import split

_LONGEST_LABEL = 32  # letters. A flow with a longer rate is labelled with its name


class Labelled(NamedTuple):
    source: str | None
    target: str | None
    label: str
    new_infection: bool


def labelled_arrows(derivation: Derivation, typesetter: Typesetter) -> list[Labelled]:
    """Flows of one kind between the same boxes share an arrow."""
    with derivation.refusing("the arrows"):
        moves = derivation.run(transfers, derivation.system)
    by_arrow: dict[tuple[str | None, str | None, bool], list[Move]] = defaultdict(list)
    for move in moves:
        by_arrow[_box(move.source), _box(move.target), move.new_infection].append(move)
    return [
        Labelled(source, target, _label(own, typesetter), is_new) for (source, target, is_new), own in by_arrow.items()
    ]


def _box(state: Symbol | None) -> str | None:
    return None if state is None else split(state.name)[0]


def _without_indices(part: Basic) -> Basic | None:
    if isinstance(part, Named):
        return Symbol(split(part.stem)[0]) if part.is_own and split(part.stem)[1] else part
    return Symbol(split(part.name)[0]) if isinstance(part, Symbol) and not part.name.startswith("past ") else None


def _mixes_entries(rate: Expr) -> bool:
    """Whether it reads two entries of one array. Without their indices, S[high] + S[low] would be printed as 2 S."""
    arrays = [split(symbol.name)[0] for symbol in rate.free_symbols if not isinstance(symbol, Named)]
    return len(set(arrays)) < len(arrays)


def _label(moves: list[Move], typesetter: Typesetter) -> str:
    """The rate, if it is short and has one form for all entries of the boxes."""
    by_entry: dict[tuple[Symbol | None, Symbol | None], list[Expr]] = defaultdict(list)
    for move in moves:
        by_entry[move.source, move.target].append(move.rate)
    totals = {Add(*rates) for rates in by_entry.values()}
    forms = set(map(rewriter(_without_indices), totals)) if len(by_entry) > 1 else totals
    if len(forms) == 1 and not (len(by_entry) > 1 and any(map(_mixes_entries, totals))):
        total = forms.pop()
        rate = min(total, factor_terms(total), key=size)
        tex = typesetter.brief(rate)
        if width(tex) <= _LONGEST_LABEL and not any(name.stem == SHARED and not name.is_own for name in names_in(rate)):
            return tex
    return " + ".join(map(upright, dict.fromkeys(move.flow for move in moves)))
