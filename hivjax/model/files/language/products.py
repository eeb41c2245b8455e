"""An expression multiplied out, so that its terms are recognised however they are ordered, bracketed or defined."""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from hivjax.errors import ModelError
from hivjax.model.files.language.syntax import Node

Product: TypeAlias = frozenset[tuple[Hashable, int]]  # each factor with its power
Products: TypeAlias = dict[Product, Fraction]  # a sum: each product with the number that it is multiplied by

_NUMBER: Product = frozenset()
_MOST_PRODUCTS = 500  # a longer sum stays in its brackets, since multiplying out grows exponentially
_MOST_NESTED_DEFINITIONS = 16  # a deeper one stays a name
_MOST_DIGITS = 500  # of a product's number, as a fraction
_LARGEST_EXACT = 2**53  # a float holds each whole number up to this
_HIGHEST_POWER = 8  # that is multiplied out


class Reference(NamedTuple):
    """A factor that is a name, with any indices as they are written."""

    name: str
    indices: tuple[str, ...]


def added(sums: Iterable[Products], sign: int = 1) -> Products:
    total: Products = {}
    for products in sums:
        for product, number in products.items():
            total[product] = total.get(product, Fraction(0)) + sign * number
    return {product: number for product, number in total.items() if number}


def subtracted(first: Products, second: Products) -> Products:
    return added([first, added([second], -1)])


def signed_terms(node: Node, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """The terms as they are written, each with 1 if it is added and -1 if it is taken away."""
    if node.kind == "negate":
        yield from signed_terms(node.parts[0], -sign)
    elif node.kind == "chain" and node.text[0] in "+-":
        for written, part in zip("+" + node.text, node.parts):
            yield from signed_terms(part, sign if written == "+" else -sign)
    elif node.kind == "chain" and node.parts[0].kind == "negate":
        yield -sign, node._replace(parts=(node.parts[0].parts[0], *node.parts[1:]))
    else:
        yield sign, node


def sum_of(terms: Iterable[tuple[int, Node]]) -> Node:
    """The inverse of `signed_terms`."""
    listed = list(terms)
    if not listed:
        return Node("number", "0")
    signs = "".join("+" if sign > 0 else "-" for sign, _ in listed[1:])
    first = listed[0][1] if listed[0][0] > 0 else Node("negate", "", (listed[0][1],))
    return Node("chain", signs, (first, *(node for _, node in listed[1:]))) if signs else first


class Multiplier:
    """Multiplies out the expressions of one file. `declared` gives a name's spelling in that file."""

    def __init__(self, declared: Callable[[str], str | None], definitions: Mapping[str, Node]) -> None:
        self.declared = declared
        self.definitions = definitions
        self._written: dict[Hashable, Node] = {}  # each factor, in the order in which they were met
        self._defined: dict[str, Products] = {}

    def expand(self, node: Node, depth: int = 0) -> Products:
        if node.kind == "number":
            return added([{_NUMBER: Fraction(repr(float(node.text)))}])
        if node.kind == "negate":
            return added([self.expand(node.parts[0], depth)], -1)
        if node.kind == "chain" and node.text[0] in "+-":
            signed = zip("+" + node.text, node.parts)
            return added(added([self.expand(part, depth)], 1 if sign == "+" else -1) for sign, part in signed)
        if node.kind == "chain":
            factors = zip("*" + node.text, node.parts)
            return self._product([(part, 1 if sign == "*" else -1) for sign, part in factors], depth)
        if node.kind == "power" and (power := self._whole_power(node.parts[1], depth)):
            return self._product([(node.parts[0], 1 if power > 0 else -1)] * abs(power), depth)
        if node.kind == "name" and (name := self.declared(node.text) or node.text) in self.definitions:
            if depth < _MOST_NESTED_DEFINITIONS and name not in self._defined:
                self._defined[name] = self.expand(self.definitions[name], depth + 1)
            if name in self._defined:
                return self._defined[name]
        return self._alone(self.factor(node, depth), node, 1)

    def factor(self, node: Node, depth: int = 0) -> Hashable:
        """What identifies something that is not multiplied out: a name, an entry, a call or a comparison."""
        if node.kind in ("name", "index"):
            return Reference(self.declared(node.text) or node.text, tuple(part.text for part in node.parts))
        return node.kind, node.text, tuple(frozenset(self.expand(part, depth).items()) for part in node.parts)

    def terms(self, products: Products) -> Iterator[tuple[int, Node]]:
        """As `signed_terms` gives them."""
        for product, number in products.items():
            powers = dict(product)
            factors = [(node, powers[factor]) for factor, node in self._written.items() if factor in powers]
            parts = [node for node, power in factors for _ in range(abs(power))]
            signs = "".join(("*" if power > 0 else "/") * abs(power) for _, power in factors)
            first, *divisor = _as_numbers(abs(number))
            signs = "/" * len(divisor) + signs
            yield 1 if number > 0 else -1, Node("chain", signs, (first, *divisor, *parts)) if signs else first

    def _whole_power(self, exponent: Node, depth: int) -> int:
        """Zero if the exponent is anything else."""
        products = self.expand(exponent, depth)
        power = products[_NUMBER] if set(products) == {_NUMBER} else Fraction(0)
        return int(power) if power.denominator == 1 and abs(power) <= _HIGHEST_POWER else 0

    def _alone(self, factor: Hashable, node: Node, power: int) -> Products:
        self._written.setdefault(factor, node)
        return {frozenset([(factor, power)]): Fraction(1)}

    def _product(self, factors: list[tuple[Node, int]], depth: int) -> Products:
        """Each factor has the power 1 or -1."""
        total: Products = {_NUMBER: Fraction(1)}
        for node, power in factors:
            factor = self.expand(node, depth)
            stays_whole = power < 0 or len(factor) == 1 or len(factor) * len(total) > _MOST_PRODUCTS
            if _is_short_product(factor):
                ((product, number),) = factor.items()
                factor = {frozenset((part, times * power) for part, times in product): number**power}
            elif stays_whole:
                factor = self._alone(frozenset(factor.items()), node, power)
            total = added({_times(a, b): x * y} for a, x in total.items() for b, y in factor.items())
        return total


def _as_numbers(size: Fraction) -> list[Node]:
    """One number; or for such as a third a numerator and a denominator, so that it is read back as the same."""
    if size > sys.float_info.max:
        raise ModelError("the numbers in one of these terms multiply to more than a float can hold.")
    is_decimal = Fraction(repr(float(size))) == size
    has_exact_parts = max(size.numerator, size.denominator) <= _LARGEST_EXACT
    numbers = [size] if is_decimal or not has_exact_parts else [size.numerator, size.denominator]
    return [Node("number", repr(float(number))) for number in numbers]


def _is_short_product(products: Products) -> bool:
    """Powers of powers would otherwise make its powers, and the digits of its number, grow exponentially."""
    if len(products) != 1:
        return False
    ((product, number),) = products.items()
    digits = len(str(number))
    return digits <= _MOST_DIGITS and all(abs(power) <= _HIGHEST_POWER for _, power in product)


def _times(first: Product, second: Product) -> Product:
    powers = dict(first)
    for factor, power in second:
        powers[factor] = powers.get(factor, 0) + power
    return frozenset((factor, power) for factor, power in powers.items() if power)
