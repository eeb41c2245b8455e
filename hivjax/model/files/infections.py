"""The terms of `[equations]` that `[new_infections]` names, as flows of their own.

They are taken out of their equations, so the rates of change stay as they are written. If the equation of one of
their factors loses just what the infected gain, that compartment is their source.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import NamedTuple, TypeAlias

from hivjax.errors import ModelError
from hivjax.model.files.products import (
    Multiplier,
    Product,
    Products,
    Reference,
    added,
    signed_terms,
    subtracted,
    sum_of,
)
from hivjax.model.files.syntax import Node

Key: TypeAlias = tuple[str, tuple[str, ...]]  # a compartment, and its indices as they are written


class Infection(NamedTuple):
    source: Key | None
    target: Key
    rate: Node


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
        self.rest[target] = rest
        self._named[target] = terms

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
            source = self._take_from_source(keys, added(gains.values(), -1), infected)
            for target, products in gains.items():
                moved.setdefault((source, target), {}).update(products)
        return [
            Infection(source, target, self._named[target] if own == named[target] else self._written(own))
            for (source, target), own in moved.items()
        ]

    def _written(self, products: Products) -> Node:
        return sum_of(self.multiplier.terms(products))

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
        kept: list[tuple[int, Node]] = []
        for sign, term in signed_terms(self.rest[key]):
            present = added([self.multiplier.expand(term)], sign)
            shared = (product for product in present if present[product] * unwanted.get(product, 0) > 0)
            taken = {product: min(present[product], unwanted[product], key=abs) for product in shared}
            kept += self.multiplier.terms(subtracted(present, taken)) if taken else [(sign, term)]
            unwanted = subtracted(unwanted, taken)
        return None if unwanted else sum_of(kept)
