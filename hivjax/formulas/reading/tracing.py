"""A JAX function as a list of operations on single numbers. An array holds the places of its entries in that list."""

import math
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from hivjax.errors import NoFormulaError
from hivjax.formulas.algebra.tape import OPERATIONS, Step
from hivjax.numerics.vectorising import rearranging
from hivjax.numerics.vectorising.program import Operation, Program, shape_of, trace

MOST_STEPS = 100_000  # no one reads formulas of more, and SymPy would take minutes to build them
_UNCHANGED = ("settle", "stop_gradient", "optimization_barrier", "copy", "copy_p", "real")
_REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
_REDUCTIONS |= {"reduce_sum": "add", "reduce_prod": "mul"}


class Tape:
    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.unknown: dict[int, str] = {}  # the steps that follow from an operation without a formula, with its name
        self.age: int | None = None  # the step of the age's symbol
        self.of_age: set[int] = set()  # the steps that differ between cohorts
        self._places: dict[tuple[Step, type], int] = {}

    def add(self, operation: str, operands: Iterable[int] = (), constant: str | float | bool | None = None) -> int:
        """Equal steps have one place."""
        step = Step(operation, tuple(map(int, operands)), constant)
        place = self._places.setdefault((step, type(constant)), len(self.steps))
        if place == len(self.steps):
            _require_few(place)
            self.steps.append(step)
            if operation == "unknown":
                self.unknown[place] = str(constant)
            for operand in self.unknown.keys() & set(step.operands):
                self.unknown[place] = self.unknown[operand]
            if operation != "over_ages" and not self.of_age.isdisjoint(step.operands):
                self.of_age.add(place)
        return place

    def symbols(self, names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
        return np.array([self.add("symbol", constant=name) for name in names], int).reshape(shape)

    def numbers(self, values: object) -> np.ndarray:
        array = np.asarray(values)
        _require_few(array.size)
        listed = (array if array.dtype == bool else array.astype(float)).ravel().tolist()
        return np.array([self.add("number", constant=number) for number in listed], int).reshape(array.shape)

    def each(self, operation: str, *operands: np.ndarray) -> np.ndarray:
        together = np.broadcast(*operands)
        _require_few(together.size)
        return np.array([self.add(operation, entries) for entries in together], int).reshape(together.shape)

    def record(self, function: Callable[..., PyTree], *inputs: PyTree[np.ndarray]) -> PyTree[np.ndarray]:
        """The places of the results of `function`, from those of its arguments."""
        program, results = trace(function, *jax.tree.map(lambda places: np.ones(places.shape), inputs))
        return jax.tree.unflatten(results, self._run(program, jax.tree.leaves(inputs)))

    def _run(self, program: Program, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        places = dict(enumerate(inputs))
        constants = dict(program.constants)

        def placed(number: int) -> np.ndarray:
            return places[number] if number in places else self.numbers(constants[number])

        for operation in program.operations:
            _require_few(max(math.prod(shape_of(result).shape) for result in operation.equation.outvars))
            known = {at: np.asarray(constants[n]) for at, n in enumerate(operation.inputs) if n in constants}
            if len(known) == len(operation.inputs) and not _rounds(operation):
                constants.update(zip(operation.outputs, operation.apply(*(constants[n] for n in operation.inputs))))
                continue
            results = self._results(operation, [placed(number) for number in operation.inputs], known)
            if results is None:
                unknown = self.add("unknown", constant=operation.name)
                results = [np.full(shape_of(result).shape, unknown) for result in operation.equation.outvars]
            places.update(zip(operation.outputs, results))
        return [placed(number) for number in program.outputs]

    def _results(
        self, operation: Operation, operands: list[np.ndarray], known: dict[int, np.ndarray]
    ) -> list[np.ndarray] | None:
        """None if it has no formula. `known` has the values of those operands that are constants."""
        name = operation.name
        options = operation.equation.params
        if name in _UNCHANGED:
            return operands
        if name == "custom_jvp_call":
            return self._called(operation, operands)
        if name == "convert_element_type":
            return self._converted(operation, operands[0])
        if name == "integer_pow":
            return [self.each("pow", operands[0], self.numbers(options["y"]))]
        if name in OPERATIONS:
            is_whole = shape_of(operation.equation.invars[0]).dtype.kind in "iu"
            differs_for_whole_numbers = name in ("div", "and", "or", "xor", "not", "select_n")
            return None if is_whole and differs_for_whole_numbers else [self.each(name, *operands)]
        if name != "broadcast_in_dim" and any(self.of_age.intersection(entries.flat) for entries in operands):
            return self._over_ages(operation, operands)
        if name in rearranging.PLAIN:
            return rearranging.rearranged(name, options, operands)
        if name in rearranging.INDEXED:
            return self._indexed(operation, operands, known)
        return self._combined(operation, operands)

    def _called(self, operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
        """A function with a derivative rule of its own."""
        body = operation.equation.params["call_jaxpr"]
        if [inner.params.get("name") for inner in body.eqns] == ["sine_of_turns"]:
            return [self.each("sine_of_turns", *operands)]
        stand_ins = [np.ones(given.shape, given.dtype) for given in map(shape_of, operation.equation.invars)]
        return self._run(trace(jaxpr_as_fun(body), *stand_ins)[0], operands)

    def _converted(self, operation: Operation, entries: np.ndarray) -> list[np.ndarray] | None:
        before, after = (
            shape_of(ends[0]).dtype.kind for ends in (operation.equation.invars, operation.equation.outvars)
        )
        if before == after or (before in "iu" and after != "b"):
            return [entries]
        if before == "b":
            return [self.each("indicator", entries)]
        return [self.each("ne", entries, self.numbers(0))] if after == "b" else None

    def _over_ages(self, operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray] | None:
        """One cohort stands for all, so a sum over it is an integral. Nothing else may mix the cohorts."""
        if operation.name not in ("reduce_sum", "dot_general") or any(entries.shape != (1,) for entries in operands):
            return None
        integrand = operands[0] if len(operands) == 1 else self.each("mul", *operands)
        return [self.each("over_ages", integrand, np.array(self.age)).reshape(())]

    def _indexed(
        self, operation: Operation, operands: list[np.ndarray], known: dict[int, np.ndarray]
    ) -> list[np.ndarray] | None:
        are_indices = [at for at, atom in enumerate(operation.equation.invars) if shape_of(atom).dtype.kind in "iu"]
        if not set(are_indices) <= set(known):
            return None
        if operation.name != "scatter-add":
            dtype = shape_of(operation.equation.invars[0]).dtype
            return rearranging.indexed(operation, operands, {at: known[at] for at in are_indices}, dtype)
        totals = operands[0].copy()
        for target, update in zip(rearranging.targets(operation, known[1]).flat, operands[2].flat):
            if target >= 0:
                totals.flat[target] = self.add("add", [totals.flat[target], update])
        return [totals]

    def _combined(self, operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray] | None:
        """Sums and products along an axis."""
        options = operation.equation.params
        shape = shape_of(operation.equation.outvars[0]).shape
        if operation.name == "dot_general":
            products = self.each("mul", *rearranging.for_product(operands, options["dimension_numbers"]))
            return [self._along_last("add", products, shape)]
        if operation.name in _REDUCTIONS:
            axes = options["axes"]
            lined_up = np.moveaxis(operands[0], axes, range(-len(axes), 0))
            return [self._along_last(_REDUCTIONS[operation.name], lined_up, shape)]
        if operation.name in ("cumsum", "cumprod"):
            rows = np.moveaxis(operands[0], options["axis"], 0)[:: -1 if options["reverse"] else 1].copy()
            for row in range(1, len(rows)):
                rows[row] = self.each("add" if operation.name == "cumsum" else "mul", rows[row - 1], rows[row])
            return [np.moveaxis(rows[:: -1 if options["reverse"] else 1], 0, options["axis"])]
        return None

    def _along_last(self, operation: str, entries: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        rows = entries.reshape(math.prod(shape), -1)
        return np.array([self.add(operation, row) for row in rows], int).reshape(shape)


def _rounds(operation: Operation) -> bool:
    """Whether working it out on constants would turn a short number, such as log(2), into a long one."""
    return operation.name in OPERATIONS and shape_of(operation.equation.outvars[0]).dtype.kind == "f"


def _require_few(count: int) -> None:
    if count > MOST_STEPS:
        raise NoFormulaError(f"it takes more than {MOST_STEPS:,} operations on single numbers")
