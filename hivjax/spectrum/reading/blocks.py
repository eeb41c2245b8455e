"""The tagged blocks of a .DP or .PJN member.

It is CSV. A block opens with a tag such as `<BigPop MV3>`, whose suffix names its layout. Its rows are counted from
the tag, and their values start in the fourth cell.
"""

import csv
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hivjax.spectrum.reading.java_xml import LayoutError

_TAG = re.compile(rb'^"?<([^<>\r\n]{1,100})>', re.MULTILINE)
_VARIANT = re.compile(r"(.*?)[ _]MV(\d*)")
_NOT_ZERO = re.compile(r"-?[0.,]*[1-9][-+\d.,Ee]*")
_FIRST_VALUE = 3
_MOST_TAGS = 100_000  # real files have under 2,000
_MOST_BLOCK_BYTES = 20_000_000  # and no block that is read has a twentieth of this
NO_SUFFIX = 0  # the variant of a tag without `MV`. A bare `MV` is variant 1


class Block:
    def __init__(self, tag: str, variant: int, text: bytes, has_decimal_comma: bool) -> None:
        if len(text) > _MOST_BLOCK_BYTES:
            raise LayoutError(f"<{tag}> has more than {_MOST_BLOCK_BYTES / 1e6:g} MB, the limit")
        self.tag = tag
        self.variant = variant
        self._has_decimal_comma = has_decimal_comma
        self._lines = text.decode(errors="replace").split("\n")

    def cells(self, row: int) -> list[str]:
        """Without the empty ones that pad the row."""
        if row >= len(self._lines):
            raise LayoutError(f"<{self.tag}> ends before its row {row}")
        try:
            cells = next(csv.reader([self._lines[row].rstrip("\r,")]), [])
        except csv.Error:
            raise LayoutError(f"row {row} of <{self.tag}> is not CSV") from None
        values = [cell.strip() for cell in cells[_FIRST_VALUE:]]
        while values and not values[-1]:
            values.pop()
        return values

    def text(self, row: int = 2) -> str:
        return next(iter(self.cells(row)), "")[:80]

    def number(self, row: int = 2, least: float = 0.0, most: float = np.inf) -> float:
        return float(self.row(row, 1, least, most)[0])

    def row(self, row: int, count: int, least: float = 0.0, most: float = np.inf, skip: int = 0) -> np.ndarray:
        """The first `count` values after `skip`, which must lie from `least` to `most`."""
        where = f"row {row} of <{self.tag}>"
        cells = self.cells(row)[skip : skip + count]
        if len(cells) < count:
            raise LayoutError(f"{where} has {len(cells)} values, where {count} are needed")
        values = np.empty(count)
        for place, cell in enumerate(cells):
            try:
                values[place] = float(cell.replace(",", ".") if self._has_decimal_comma else cell)
            except ValueError:
                raise LayoutError(f"{where} holds {cell[:20]!r}, which is not a number") from None
        if not (fits := np.isfinite(values) & (values >= least) & (values <= most)).all():
            raise LayoutError(f"{where} holds the impossible value {values[~fits][0]:g}")
        return values

    def yearly(
        self, rows: Sequence[int] | np.ndarray, years: int, least: float = 0.0, most: float = np.inf
    ) -> Float[np.ndarray, "years *rows"]:
        """`rows`, which must have no more than their years. A stray comma would shift them."""
        for row in np.ravel(rows).tolist():
            if (count := len(self.cells(row))) > years:
                raise LayoutError(f"row {row} of <{self.tag}> has {count} values for {years} years")
        return self.rows(rows, years, least, most)

    def holds_a_number_but_zero(self) -> bool:
        """For a block whose layout is not known."""
        cells = (cell for row in range(2, len(self._lines)) for cell in self.cells(row))
        return any(_NOT_ZERO.fullmatch(cell) for cell in cells)

    def rows(
        self, rows: Sequence[int] | np.ndarray, count: int, least: float = 0.0, most: float = np.inf
    ) -> Float[np.ndarray, "count *rows"]:
        """The values of an array of rows, with the cells, which are usually years, on the first axis."""
        table = np.array([self.row(int(row), count, least, most) for row in np.ravel(rows)])
        return table.T.reshape(count, *np.shape(rows))


class Blocks:
    """Only the tags are found at first. A block is parsed when it is asked for."""

    def __init__(self, raw: bytes) -> None:
        self._raw = raw.removeprefix(b"\xef\xbb\xbf")
        self._spans: dict[str, dict[int, list[tuple[str, slice]]]] = {}
        self.has_decimal_comma = False  # for the reader to set, since only the file's version shows it
        self.passed_over: list[str] = []  # tags of optional blocks in a layout that is not known
        tags = []
        for match in _TAG.finditer(self._raw):
            tags.append((match[1].decode(errors="replace"), match.start()))
            if len(tags) > _MOST_TAGS:
                raise LayoutError(f"it has more than {_MOST_TAGS:,} blocks, the limit")
        ends = [start for _, start in tags[1:]] + [len(self._raw)]
        for (tag, start), end in zip(tags, ends):
            suffixed = _VARIANT.fullmatch(tag)
            name, variant = (suffixed[1], int(suffixed[2] or 1)) if suffixed else (tag, NO_SUFFIX)
            self._spans.setdefault(name, {}).setdefault(variant, []).append((tag, slice(start, end)))

    def required(self, name: str, *variants: int) -> Block:
        """The block with this name, in the latest of the `variants` that are known."""
        if block := self._latest(name, variants):
            return block
        if name in self._spans:
            raise self._unknown(name)
        raise LayoutError(f"it has no block <{name}>")

    def optional(self, name: str, *variants: int) -> Block | None:
        """The same, or None if the file has no such block, or only an older one, which is noted."""
        block = self._latest(name, variants)
        if block is None and name in self._spans:
            self.passed_over.append(self._newest_tag(name))
        return block

    def _latest(self, name: str, variants: Sequence[int]) -> Block | None:
        present = self._spans.get(name, {})
        if max(present, default=NO_SUFFIX) > max(variants):
            raise self._unknown(name)
        if not (known := present.keys() & set(variants)):
            return None
        (tag, span), *others = present[max(known)]
        if any(self._raw[other] != self._raw[span] for _, other in others):
            raise LayoutError(f"it has the block <{tag}> twice, with different values")
        return Block(tag, max(known), self._raw[span], self.has_decimal_comma)

    def _newest_tag(self, name: str) -> str:
        return self._spans[name][max(self._spans[name])][0][0]

    def _unknown(self, name: str) -> LayoutError:
        return LayoutError(f"its block <{self._newest_tag(name)}> is of an unknown variant")
