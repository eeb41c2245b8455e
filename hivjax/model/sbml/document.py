"""Parsing an SBML document within limits, and refusing the parts of SBML that are not supported."""

import re
from itertools import pairwise
from xml.parsers import expat

import libsbml

from hivjax.errors import ModelError

MOST_NESTING = 150  # libSBML recurses over elements
MOST_ARGUMENTS = 2000  # and it nests a sum or a product one level for each term
MOST_ELEMENTS = 500_000

_DECLARATION = re.compile(r"\s*(<\?xml\s[^>]*\?>)?")
_CORE = "http://www.sbml.org/sbml/level"
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DESCRIPTIVE_PACKAGES = ("layout", "render", "groups")  # these draw or label a model, and add no mathematics
# Their elements are left out before libSBML reads the file, but their attributes on others are not.
_ABOUT_DRAWING = re.compile(rf"'listOfLayouts'|[Pp]ackage '?({'|'.join(_DESCRIPTIVE_PACKAGES)})")
# libSBML's codes for faults that leave the mathematics whole: in metaids and SBO terms, annotations, notes, empty lists
_HARMLESS = {*range(10307, 10310), *range(10401, 10405), *range(10801, 10806), 20203, 21103, 21123}


def unsupported(what: str) -> ModelError:
    return ModelError(f"{what}, which hivjax does not support.")


def load_document(text: str) -> libsbml.SBMLDocument:
    # The text has been decoded already, so whatever encoding it declares is out of date.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text, count=1)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{text}'
    document = libsbml.readSBMLFromString(_Screen().without_descriptions(text))
    for error in map(document.getError, range(document.getNumErrors())):
        message = " ".join(error.getMessage().split())
        is_about_drawing = error.getPackage() in _DESCRIPTIVE_PACKAGES or _ABOUT_DRAWING.search(message)
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS and not is_about_drawing:
            raise ModelError(f"line {error.getLine()} is not valid SBML. {error.getShortMessage()}: {message[-400:]}")
    if document.getModel() is None:
        raise ModelError("this SBML document holds no model.")
    _require_supported(document.getModel())
    return document


class _Screen:
    """A first pass, so that libSBML never sees an entity, a package with mathematics, or too large a tree."""

    def __init__(self) -> None:
        self.open: list[str] = []
        self.children = [0]
        self.elements = 0
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.edges: list[int] = []  # the bytes at which what is left out starts and ends, in turn
        self.drawing_depth: int | None = None  # of the open element of a descriptive package, if there is one
        self.has_left_drawing = False  # it has closed, so what is left out ends at the next tag

    def without_descriptions(self, text: str) -> str:
        """The text without annotations and drawings, in which libSBML finds faults that do not matter here."""
        raw = text.encode()
        parser = self.parser
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        try:
            parser.Parse(raw, True)
        except expat.ExpatError as error:
            raise ModelError(f"this is not well-formed XML ({error}). Is the file whole?") from None
        pieces = [raw[start:end] for start, end in pairwise([0, *self.edges, len(raw)])]
        pieces[1::2] = [b"\n" * piece.count(b"\n") for piece in pieces[1::2]]  # errors keep their line numbers
        return b"".join(pieces).decode()

    def _is_in_annotation(self) -> bool:
        """Directly within an outermost one. That of a function definition is kept, as it may change its meaning."""
        outer = self.open[:-1]
        if self.drawing_depth is not None:
            return False
        return self.open[-1:] == ["annotation"] and "annotation" not in outer and "functionDefinition" not in outer

    def _doctype(self, name: str, *_: object) -> None:
        if name.lower() == "html":
            raise ModelError("this is a web page, not SBML. Download the model's file itself.")
        raise ModelError("it has a DOCTYPE, which could name entities or other files. SBML needs none: remove it.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if not self.open and name != "sbml":
            raise ModelError(f"this is not SBML: it starts with <{name[:40]}>, not <sbml>.")
        self._end_drawing()
        if "annotation" not in self.open and "notes" not in self.open and self.drawing_depth is None:
            self._check_namespaces(space, name, attributes)
            if self.open and _PACKAGE.fullmatch(space):  # any other package has been refused
                self.drawing_depth = len(self.open)
                self.edges.append(self.parser.CurrentByteIndex)
        if self._is_in_annotation() and not self.children[-1]:
            self.edges.append(self.parser.CurrentByteIndex)
        self.elements += 1
        self.children[-1] += 1
        if len(self.open) >= MOST_NESTING:
            raise ModelError(f"its elements are nested more than {MOST_NESTING} deep.")
        if self.elements > MOST_ELEMENTS:
            raise ModelError(f"it has more than {MOST_ELEMENTS:,} elements.")
        if self.open and self.open[-1] == "apply" and self.children[-1] > MOST_ARGUMENTS + 1:
            raise ModelError(f"an operator has more than {MOST_ARGUMENTS} arguments.")
        self.open.append(name)
        self.children.append(0)

    def _check_namespaces(self, space: str, name: str, attributes: dict[str, str]) -> None:
        spaces = [space]
        for key, value in attributes.items():
            own, _, attribute = key.rpartition(" ")
            if attribute != "required" or value.strip() in ("true", "1"):
                spaces.append(own)
        for package in filter(None, map(_PACKAGE.fullmatch, spaces)):
            if package[1] not in _DESCRIPTIVE_PACKAGES:
                raise unsupported(f"it uses the SBML package {package[1]!r}")
        if not space.startswith(_CORE) and "math" not in (*self.open, name) and "message" not in self.open:
            raise ModelError(f"<{name[:40]}> is not in SBML's namespace, but in {space[:80]!r}.")

    def _end_drawing(self) -> None:
        if self.has_left_drawing:
            self.edges.append(self.parser.CurrentByteIndex)
            self.has_left_drawing = False

    def _end(self, _: str) -> None:
        self._end_drawing()
        if self._is_in_annotation() and self.children[-1]:
            self.edges.append(self.parser.CurrentByteIndex)
        self.open.pop()
        self.children.pop()
        if self.drawing_depth == len(self.open):
            self.drawing_depth = None
            self.has_left_drawing = True


def _require_supported(model: libsbml.Model) -> None:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported(f"line {rule.getLine()} has an algebraic rule")
    for constraint in model.getListOfConstraints():
        raise unsupported(f"line {constraint.getLine()} has a constraint")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"{reaction.getId()!r} is a fast reaction")
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise ModelError(f"the reaction {reaction.getId()!r} has no kinetic law, so its rate is unknown.")
    for event in model.getListOfEvents():
        wait = event.getDelay().getMath() if event.isSetDelay() else None
        if wait is not None and not (wait.isNumber() and wait.getValue() == 0):
            raise unsupported(f"the event {event.getId()!r} on line {event.getLine()} has an event delay")
