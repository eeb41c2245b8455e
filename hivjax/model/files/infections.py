"""The terms of `[equations]` that `[new_infections]` names, as flows of their own.

They are taken out of their equations, so the rates of change stay as they are written. If the equation of one of
their factors loses just what the infected gain, that compartment is their source.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from hivjax.errors import ModelError
from hivjax.model.files.language.products import (
    Multiplier,
    Product,
    Products,
    Reference,
    added,
    signed_terms,
    subtracted,
    sum_of,
)
from hivjax.model.files.language.syntax import Node

Key: TypeAlias = tuple[str, tuple[str, ...]]  # a compartment, and its indices as they are written


class Infection(NamedTuple):
    source: Key | None
    target: Key
    rate: Node


class _Taking(NamedTuple):
    written: tuple[int, Node]  # a term, with its sign
    taken: Products
    left: Products


class Equations:
    """`rest` starts as the whole equations, and loses each term that becomes a flow."""

    def __init__(self, equations: Mapping[Key, Node], multiplier: Multiplier, compartments: Collection[str]) -> None:
        self.rest = dict(equations)
        self.multiplier = multiplier
        self.compartments = compartments
        self._named: dict[Key, Node] = {}

    def name(self, target: Key, terms: Node) -> None:
        if target not in self.rest:
            raise ModelError(
                "[equations] has no such key. This section names terms of those; a flow has new_infection = true."
            )
        products = self.multiplier.expand(terms)
        if not any(number > 0 for number in products.values()):
            raise ModelError("these terms add no one. Write them with the signs that they have in the equation.")
        rest = self._without(target, products)
        if rest is None:
            raise ModelError(
                "these are not all terms of its equation. Copy them from [equations], to which they are not added."
            )
        if self._has_lost_a_factor(target, products):
            raise ModelError(
                "these are only a part of a term of its equation, which has another factor, such as (1 - u). "
                "Copy the whole term from [equations]."
            )
        self.rest[target] = rest
        self._named[target] = terms

    def _has_lost_a_factor(self, target: Key, named: Products) -> bool:
        """Whether taking them out of a written term would leave a multiple of them, as -u x is of x in (1 - u) x."""
        takings = self._takings(target, named)
        return any(_is_multiple(left, product) for one in takings for left in one.left for product in one.taken)

    def infections(self, infected: Collection[str], can_join: Callable[[Key, Key], bool]) -> list[Infection]:
        """Those that were named. `can_join` says whether a flow from one key to another keeps both equations."""
        named = {target: self.multiplier.expand(terms) for target, terms in self._named.items()}
        alike: dict[frozenset[Hashable], dict[Key, Products]] = {}  # by the compartments that are their factors
        for target, products in named.items():
            for product, number in products.items():
                alike.setdefault(self._people_in(product), {}).setdefault(target, {})[product] = number
        moved: dict[tuple[Key | None, Key], Products] = {}
        for people, gains in alike.items():
            keys = [key for key in self.rest if key in people and all(can_join(key, target) for target in gains)]
            sources = self._sources(keys, added(gains.values(), -1), infected)
            for target, products in gains.items():
                for product, number in products.items():
                    # What cancels between the targets, as p x and (1 - p) x do, goes with what it is a multiple of.
                    multiple_of = (other for other in sources if _is_multiple(product, other))
                    whole = product if product in sources else next(multiple_of, None)
                    moved.setdefault((sources.get(whole), target), {})[product] = number
        return [Infection(source, target, self._written(target, own)) for (source, target), own in moved.items()]

    def _sources(self, keys: list[Key], loss: Products, infected: Collection[str]) -> dict[Product | None, Key | None]:
        """Who loses each product. With two infections, those who have either can catch the other."""
        if source := self._take_from_source(keys, loss, infected):
            return dict.fromkeys([*loss, None], source)
        return {product: self._take_from_source(keys, {product: number}, infected) for product, number in loss.items()}

    def _written(self, target: Key, products: Products) -> Node:
        """As the file has them, if they are some of its terms, which keeps its names."""
        terms = [(sign, term) for sign, term in signed_terms(self._named[target]) if self._is_among(term, products)]
        is_whole = added(added([self.multiplier.expand(term)], sign) for sign, term in terms) == products
        return sum_of(terms if is_whole else self.multiplier.terms(products))

    def _is_among(self, term: Node, products: Products) -> bool:
        return self.multiplier.expand(term).keys() <= products.keys()

    def _people_in(self, product: Product) -> frozenset[Hashable]:
        names = (factor for factor, power in product if power > 0 and isinstance(factor, Reference))
        return frozenset(factor for factor in names if factor.name in self.compartments)

    def _take_from_source(self, keys: list[Key], loss: Products, infected: Collection[str]) -> Key | None:
        """Where both a cell and a virion are lost to an infection, the source is the one that was not infected."""
        losing = {key: rest for key in keys if loss and (rest := self._without(key, loss)) is not None}
        sources = [key for key in losing if key[0] not in infected] or list(losing)
        if len(sources) != 1:
            return None
        self.rest[sources[0]] = losing[sources[0]]
        return sources[0]

    def _without(self, key: Key, unwanted: Products) -> Node | None:
        """An equation without these products, or None if it lacks any. Other terms stay as they are written."""
        takings = list(self._takings(key, unwanted))
        if added(one.taken for one in takings) != unwanted:
            return None
        kept: list[tuple[int, Node]] = []
        for one in takings:
            kept += self.multiplier.terms(one.left) if one.taken else [one.written]
        return sum_of(kept)

    def _takings(self, key: Key, wanted: Products) -> Iterator[_Taking]:
        """From each written term of an equation in turn, as much of `wanted` as it has."""
        for sign, term in signed_terms(self.rest[key]):
            present = added([self.multiplier.expand(term)], sign)
            taken = _shared(present, wanted)
            wanted = subtracted(wanted, taken)
            yield _Taking(written=(sign, term), taken=taken, left=subtracted(present, taken))


def _shared(present: Products, wanted: Products) -> Products:
    """As much of `wanted` as is there with the same sign."""
    alike = (product for product in present if present[product] * wanted.get(product, 0) > 0)
    return {product: min(present[product], wanted[product], key=abs) for product in alike}


def _is_multiple(product: Product, of: Product | None) -> bool:
    """Whether it has all the factors of the other, each to that power or beyond."""
    powers = dict(product)
    return of is not None and all(powers.get(factor, 0) / power >= 1 for factor, power in of)
