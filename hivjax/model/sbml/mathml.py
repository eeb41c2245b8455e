"""SBML's MathML as the expressions of a model file, with function definitions written out."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce

import libsbml

from hivjax.errors import ModelError
from hivjax.model.files.document import MOST_TERMS
from hivjax.model.files.language.syntax import Node
from hivjax.model.sbml import terms
from hivjax.model.sbml.document import unsupported
from hivjax.model.sbml.terms import ONE, TIME, ZERO, call, compare, joined, number, truth

Argument = Callable[[], Node]  # read afresh at each use, so that every copy counts towards the limit on terms
Names = Mapping[str, Argument]

_AVOGADRO = 6.02214179e23  # as SBML Level 3 fixes it
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY))


def _code(name: str) -> int:
    return getattr(libsbml, f"AST_{name.upper()}")


def _towards_zero(a: Argument, b: Argument) -> Node:
    def ratio() -> Node:
        return joined(a(), "/", b())

    return call("if", compare(ratio(), "<", ZERO), call("ceil", ratio()), call("floor", ratio()))


def _logarithm(base: Node, x: Node) -> Node:
    return call("log10", x) if base == number(10) else joined(call("ln", x), "/", call("ln", base))


def _root(degree: Node, x: Node) -> Node:
    return call("sqrt", x) if degree == number(2) else Node("power", "", (x, joined(ONE, "/", degree)))


_CONSTANTS = {
    _code("name_time"): TIME,
    _code("name_avogadro"): number(_AVOGADRO),
    _code("constant_e"): number(math.e),
    _code("constant_pi"): number(math.pi),
    _code("constant_true"): ONE,
    _code("constant_false"): ZERO,
}
_OF_ONE: dict[int, Callable[[Node], Node]] = {
    **{_code(f"function_{f}"): partial(call, f) for f in ("abs", "exp", "ln", "floor", "factorial", *_TRIGONOMETRY)},
    **{_code(f"function_arc{f}"): partial(call, f"a{f}") for f in _TRIGONOMETRY},
    _code("function_ceiling"): partial(call, "ceil"),
    _code("function_log"): partial(call, "log10"),
    _code("function_root"): partial(call, "sqrt"),
    _code("logical_not"): terms.opposite,
    _code("minus"): terms.negative,
}
_OF_RECIPROCAL = {_code(f"function_arc{f}"): f"a{of}" for f, of in _RECIPROCALS.items()}
_RECIPROCAL_OF = {_code(f"function_{f}"): of for f, of in _RECIPROCALS.items()}
_OF_TWO: dict[int, Callable[[Argument, Argument], Node]] = {
    _code("minus"): lambda a, b: joined(a(), "-", b()),
    _code("divide"): lambda a, b: joined(a(), "/", b()),
    _code("power"): lambda a, b: Node("power", "", (a(), b())),
    _code("function_power"): lambda a, b: Node("power", "", (a(), b())),
    _code("function_log"): lambda a, b: _logarithm(a(), b()),
    _code("function_root"): lambda a, b: _root(a(), b()),
    _code("function_delay"): lambda a, b: call("lag", a(), b()),
    _code("function_quotient"): _towards_zero,
    _code("function_rem"): lambda a, b: joined(a(), "-", joined(b(), "*", _towards_zero(a, b))),
    _code("logical_implies"): lambda a, b: call("if", a(), truth(b()), ONE),
}
_OF_MANY: dict[int, Callable[[list[Node]], Node]] = {
    _code("plus"): terms.total,
    _code("times"): terms.product,
    _code("logical_and"): lambda x: terms.product(map(truth, x)),
    _code("logical_or"): lambda x: truth(terms.total(map(truth, x))),
    _code("logical_xor"): lambda x: reduce(lambda a, b: compare(a, "!=", b), map(truth, x)) if x else ZERO,
}
_EXTREMES = {_code("function_min"): "min", _code("function_max"): "max"}
_RELATIONS = {
    _code(f"relational_{word}"): sign
    for word, sign in {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}.items()
}


class MathReader:
    """Reads all of one model's formulas, and counts their terms."""

    def __init__(self, model: libsbml.Model) -> None:
        self.functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self.terms = 0
        self.has_gaps = False  # a piecewise term has no `otherwise`

    def read(self, tree: libsbml.ASTNode, names: Names, within: tuple[str, ...] = ()) -> Node:
        """`within` holds the function definitions that are being written out."""
        self.terms += 1
        if self.terms > MOST_TERMS:
            raise ModelError(f"with its functions written out, the model has more than {MOST_TERMS} terms.")
        kind = tree.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if tree.isNumber():
            return _number(tree)
        if kind == libsbml.AST_NAME:
            if tree.getName() not in names:
                raise ModelError(f"{tree.getName()[:80]!r} is not declared, or has no value.")
            return names[tree.getName()]()
        arguments: list[Argument] = [partial(self.read, child, names, within) for child in _operands(tree)]
        if kind == libsbml.AST_FUNCTION:
            return self._written_out(tree.getName(), arguments, within)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self._piecewise([argument() for argument in arguments])
        if kind in _OF_MANY:
            return _OF_MANY[kind]([argument() for argument in arguments])
        if kind in _EXTREMES and arguments:
            values = [argument() for argument in arguments]
            return call(_EXTREMES[kind], *values) if len(values) > 1 else values[0]
        if kind in _RELATIONS and len(arguments) > 1:
            return terms.product(compare(a(), _RELATIONS[kind], b()) for a, b in zip(arguments, arguments[1:]))
        if kind in _OF_TWO and len(arguments) == 2:
            return _OF_TWO[kind](*arguments)
        if len(arguments) == 1:
            if kind in _OF_ONE:
                return _OF_ONE[kind](arguments[0]())
            if kind in _RECIPROCAL_OF:
                return joined(ONE, "/", call(_RECIPROCAL_OF[kind], arguments[0]()))
            if kind in _OF_RECIPROCAL:
                return call(_OF_RECIPROCAL[kind], joined(ONE, "/", arguments[0]()))
        word = "rateOf" if kind == libsbml.AST_FUNCTION_RATE_OF else tree.getName() or tree.getOperatorName()
        raise unsupported(f"it uses {word or 'an unknown operator'} with {len(arguments)} argument(s)")

    def _written_out(self, name: str, arguments: list[Argument], within: tuple[str, ...]) -> Node:
        function = self.functions.get(name)
        if function is None or function.getBody() is None:
            raise ModelError(f"the function {name[:80]!r} is not defined.")
        if name in within:
            raise ModelError(f"the function {name!r} calls itself, which SBML forbids.")
        if _is_placeholder(function):
            raise unsupported(f"the function {name!r} stands for a random draw or a rate of change")
        variables = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(variables) != len(arguments):
            raise ModelError(f"the function {name!r} takes {len(variables)} argument(s), not {len(arguments)}.")
        return self.read(function.getBody(), dict(zip(variables, arguments)), (*within, name))

    def _piecewise(self, parts: list[Node]) -> Node:
        self.has_gaps |= len(parts) % 2 == 0
        result = parts.pop() if len(parts) % 2 else ZERO
        while parts:
            condition = parts.pop()
            value = parts.pop()
            result = call("if", condition, value, result)
        return result


def _number(tree: libsbml.ASTNode) -> Node:
    if tree.getType() == libsbml.AST_RATIONAL:
        return joined(number(tree.getNumerator()), "/", number(tree.getDenominator()))
    if tree.getType() == libsbml.AST_REAL_E and math.isfinite(tree.getMantissa()):  # libSBML's own product rounds
        digits, _, exponent = repr(tree.getMantissa()).partition("e")
        return number(float(f"{digits}e{int(exponent or 0) + tree.getExponent()}"))
    return number(tree.getValue())


def _operands(tree: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children. libSBML nests a long sum or product to the left, which is undone here."""
    kind = tree.getType()
    later = []
    while kind in _OF_MANY and tree.getNumChildren() == 2 and tree.getChild(0).getType() == kind:
        later.append(tree.getChild(1))
        tree = tree.getChild(0)
    return [*map(tree.getChild, range(tree.getNumChildren())), *reversed(later)]


def _is_placeholder(function: libsbml.FunctionDefinition) -> bool:
    """Some tools give such a function a dummy body, and its real meaning in an annotation."""
    annotation = function.getAnnotationString() if function.isSetAnnotation() else ""
    return any(f"sbml.org/annotations/{kind}" in annotation for kind in ("distribution", "symbols"))
