"""What the indices in a model file mean: a label, or a letter that runs over the stratum of its place."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence

from hivjax.errors import ModelError, hint
from hivjax.model.files.language.syntax import Node
from hivjax.model.indexing import Index, Indices
from hivjax.model.strata import Strata, joined

_LETTER = re.compile(r"[^\W\d]\d*")  # anything longer might be a misspelt label, and would then run unnoticed
_SHIFTED = re.compile(r"(\w+)\s*([+-])\s*(\d{1,6})")

LetterStrata = Mapping[str, str]  # the stratum that each letter in scope runs over


class Indexer:
    def __init__(self, strata: Strata, axes_of: Callable[[str], tuple[str, ...]]) -> None:
        """`axes_of` gives the strata of a name as it is written."""
        self.strata = strata
        self.axes_of = axes_of

    def whole(self, letter: str, stratum: str) -> Index:
        return Index(letter, 0, stratum, len(self.strata.labels_of[stratum]))

    def resolve(self, name: str, written: Sequence[str], axes: Sequence[str]) -> Indices:
        if len(written) != len(axes):
            form = f"Write it as {joined(name, axes)}" if axes else "It has no strata"
            advice = f", or sum({name}) for its total" if not written else ""
            raise ModelError(f"{name!r} takes {len(axes)} indices, not {len(written)}. {form}{advice}.")
        return tuple(self._index(joined(name, written), text, stratum) for text, stratum in zip(written, axes))

    def _index(self, place: str, text: str, stratum: str) -> Index:
        labels = self.strata.labels_of[stratum]
        if text in labels:
            return Index("", labels.index(text), stratum, len(labels))
        letter, shift = _letter_and_shift(text)
        if others := [other for other, own in self.strata.labels if letter in own and other != stratum]:
            raise ModelError(f"in {place}, {letter!r} is a label of {others[0]}, but that place is for {stratum}.")
        if letter in labels or not (_LETTER.fullmatch(letter) or letter.rstrip("0123456789") == stratum):
            raise ModelError(f"in {place}, {text!r} is neither a label of {stratum} nor a letter. {hint(text, labels)}")
        if abs(shift) >= len(labels):
            raise ModelError(f"in {place}, {text!r} falls off the end for every {stratum}.")
        return Index(letter, shift, stratum, len(labels))

    def scope(self, indices: Indices) -> dict[str, str]:
        """The letters that a key or a flow's ends bring in."""
        letters: dict[str, str] = {}
        for index in indices:
            if index.letter and letters.setdefault(index.letter, index.stratum) != index.stratum:
                raise _two_strata(index.letter, letters[index.letter], index.stratum)
        self.strata.shape(list(letters.values()))
        return letters

    def require_in_scope(self, place: str, indices: Indices, letters: LetterStrata) -> None:
        for index in indices:
            if index.letter and index.letter not in letters:
                raise ModelError(
                    f"in {place}, nothing runs over {index.letter!r}. Use it in the key or in the flow's ends, "
                    f"or sum over it with sum(..., {index.letter})."
                )
            if index.letter and letters[index.letter] != index.stratum:
                raise _two_strata(index.letter, letters[index.letter], index.stratum)

    def stratum_of(self, text: str, node: Node) -> str | None:
        """The stratum of a label, or of a letter by where it first stands in `node`; None if that does not tell."""
        letter = _letter_and_shift(text)[0]
        if letter in self.strata.labels_of:
            return letter
        holders = [stratum for stratum, labels in self.strata.labels if text in labels]
        if holders:
            return holders[0] if len(holders) == 1 else None
        return next(self._places(letter, node), None)

    def _places(self, letter: str, node: Node) -> Iterator[str]:
        if node.kind == "index":
            for part, stratum in zip(node.parts, self.axes_of(node.text)):
                if _letter_and_shift(part.text)[0] == letter:
                    yield stratum
        for part in node.parts:
            yield from self._places(letter, part)


def _letter_and_shift(text: str) -> tuple[str, int]:
    match = _SHIFTED.fullmatch(text)
    return (match[1], int(match[2] + match[3])) if match else (text, 0)


def _two_strata(letter: str, first: str, second: str) -> ModelError:
    return ModelError(f"the letter {letter!r} stands for both {first} and {second}. Check the order of the indices.")
