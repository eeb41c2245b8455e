"""What each kind of formula is compared with."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from sympy import Expr, ImmutableMatrix, Symbol

from hivjax.formulas.algebra.system import Roles, State, System
from hivjax.formulas.checks.members import Member, Members, agree
from hivjax.formulas.checks.numerical import Numerical, Vector
from hivjax.formulas.reading.entries import entry_names, in_time
from hivjax.formulas.reading.equations import Reader
from hivjax.model.values import constants
from hivjax.numerics.linear import attainable

_ANY_ROOT = 0.4 + 0.9j  # in units of the model's own rates. It is nothing special, and so no root of any model
_STEPS = (1e-4, 1e-6)  # relative, of the differences that check elasticities. The second suits a calendar year
_BY_DIFFERENCES = 1e-5
_BALANCED = 1e-7  # of the terms in a state's equation
_LEAST_TERMS = 1e-4  # of the largest flow, for an equation whose terms vanish


class Comparisons:
    def __init__(self, system: System, members: Members, numerical: Numerical) -> None:
        self.system = system
        self.members = members
        self.numerical = numerical
        self.random = np.random.default_rng(0)

    def _any_moment(self, member: Member) -> tuple[float, Vector, dict[Symbol, float]]:
        """A random time and state, and the point that has them too."""
        spec = self.numerical.spec
        t = self.numerical.at if self.numerical.at is not None else spec.start + self.random.uniform() * spec.horizon
        start = {name: np.ones(()) for name in spec.ages} | spec.initial_state(member.values)
        sizes = np.abs(self.numerical.flat(start))
        x = (sizes + (0.1 * sizes.mean() or 1)) * self.random.uniform(0.2, 1.2, sizes.shape)
        point = {**member.point, **dict(zip(self.system.states, x)), self.system.variables.time: t}
        now = spec.coefficients_at(np.asarray(t), member.values)
        for name in in_time(spec):
            point |= dict(zip(map(Symbol, entry_names(spec, name, now[name].shape)), np.ravel(now[name]).tolist()))
        return t, x, point

    def _equal(self, formulas: Sequence[Expr], point: Mapping[Symbol, complex], numerical: object) -> bool:
        """Only where there is a number, since a random state may put a negative under a root."""
        values = np.ravel(np.asarray(numerical))
        is_number = np.isfinite(values)
        return agree(self.members.evaluated(formulas, [point])[0][is_number], values[is_number])

    def equations(self, reader: Reader, traced: PyTree) -> None:
        """Each traced expression, each coefficient and kernel, and the rates of change that they add up to."""
        system = self.system
        compute = jax.jit(reader.needed)
        formulas = [formula for entries in jax.tree.leaves(traced) for formula in entries.flat]
        coefficients = {symbol: formula for symbol, formula in system.coefficients.items() if formula is not None}
        transforms = [delay.kernel.transform(system.variables.root) for delay in system.delays.values()]
        rates = list(map(system.at_rest(), system.rates().values()))

        def holds(member: Member) -> bool:
            t, x, point = self._any_moment(member)

            def filled(names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
                return np.reshape([point.setdefault(Symbol(name), self.random.uniform()) for name in names], shape)

            inputs = reader.inputs(filled)
            numbers = [np.ravel(entries) for entries in jax.tree.leaves(compute(inputs))]
            root = self._any_root(member, 1.0, x, t)
            by_formula = self.members.evaluated(transforms, [{**point, system.variables.root: root}])[0]
            lengths = self.numerical.lengths(member.values, x, t)
            by_rule = np.array(self.numerical.transforms(member.values, root, lengths))
            # A window of no width is a limit of its formula. A length that varies is among `formulas` too.
            is_compared = np.isfinite(by_formula) & ~np.isnan(by_rule)
            return (
                self._equal(formulas, point, np.concatenate([[], *numbers]))
                and self._equal(list(coefficients.values()), point, [point[symbol] for symbol in coefficients])
                and agree(by_formula[is_compared], by_rule[is_compared])
                and (bool(system.aged) or self._equal(rates, point, self.numerical.rates(member.values, x, t)[0]))
            )

        self.members.verify("the equations", holds)

    def _any_root(self, member: Member, rate: float, x: Vector, t: float | None = None) -> complex:
        longest = self.numerical.longest_lag(member.values, x, t)
        return _ANY_ROOT * min(rate or 1.0, 1 / longest if longest else np.inf)

    def jacobian(self, jacobian: ImmutableMatrix) -> None:
        def holds(member: Member) -> bool:
            t, x, point = self._any_moment(member)
            root = self._any_root(member, 1.0, x, t)
            numerical = self.numerical.jacobian(member.values, x, root, t)
            return self._equal(list(jacobian), {**point, self.system.variables.root: root}, numerical)

        self.members.verify("the Jacobian", holds)

    def elasticities(self, elasticities: Mapping[Symbol, Expr]) -> None:
        """Along one random direction, in which every parameter shrinks if its range allows."""
        spec = self.numerical.spec

        def holds(member: Member) -> bool | None:
            shares = {}
            for symbol, value in member.point.items():
                declared = spec.declaration(symbol.name)
                can_shrink = declared.min <= value * (1 - 2 * max(_STEPS)) <= declared.max
                shares[symbol] = -self.random.uniform(0.3, 1) * can_shrink
            by_formula = self.members.evaluated(list(elasticities.values()), [member.point])[0]
            terms = by_formula * [shares[symbol] for symbol in elasticities]
            slopes = [self._slope_of_r0(member, shares, step) for step in _STEPS]
            if not np.isfinite(slopes).all():
                return None
            return any(agree(terms.sum(), slope, _BY_DIFFERENCES, floor=1 + np.abs(terms).sum()) for slope in slopes)

        self.members.verify("the elasticities", holds)

    def _slope_of_r0(self, member: Member, shares: Mapping[Symbol, float], step: float) -> float:
        """Of its logarithm, by a one-sided difference of the second order."""
        points = ({s: member.point[s] * np.exp(n * step * share) for s, share in shares.items()} for n in range(3))
        logarithms = np.log([self.numerical.r0(self.members.at_point(point).values) for point in points])
        return float(logarithms @ [-1.5, 2, -0.5] / step)

    def numbers_of(self, state: State, member: Member) -> Vector | None:
        """None if it is not real."""
        x = self.members.evaluated([state[symbol] for symbol in self.system.states], [member.point])[0]
        return None if np.isnan(x).any() or x.imag.any() else x.real

    def where_it_exists(self, state: State, member: Member) -> Vector | None:
        """As `numbers_of`, and None too if it is negative where the model cannot be."""
        x = self.numbers_of(state, member)
        return None if x is None or ((x < 0).any() and not self.system.signed) else x

    def is_steady(self, state: State, roles: Roles, member: Member) -> bool | None:
        """None where it does not exist."""
        x = self.where_it_exists(state, member)
        if x is None:
            return None
        counted = self._counted(roles)
        x = np.where(counted, x, 0)
        if not np.isfinite(x).all() or not x.any():  # without anyone, shares of the population have no value
            return None
        change, largest = self.numerical.rates(member.values, x)
        terms = np.abs(np.nan_to_num(self.numerical.jacobian(member.values, x, 0.0))) @ np.abs(x)
        missed = np.abs(change - self._growth(change, x, roles) * x)
        return bool((missed <= attainable(_BALANCED) * np.maximum(terms, _LEAST_TERMS * largest))[counted].all())

    def has_wrong_length(self, state: State, member: Member) -> bool:
        """Whether a delay that varies is negative there, or above its `longest`."""
        x = self.numbers_of(state, member) if self.numerical.spec.varying else None
        lengths = {} if x is None else self.numerical.lengths(member.values, x)
        p = constants(member.values)
        return any(length < 0 or length > kernel.limit(p) for kernel, length in lengths.items())

    def _counted(self, roles: Roles) -> np.ndarray:
        return np.array([state not in roles.counters for state in self.system.states])

    def _growth(self, change: Vector, x: Vector, roles: Roles) -> float:
        return change[self._counted(roles)].sum() / x.sum() if roles.scale_free else 0.0

    def characteristic(self, polynomial: Expr, state: State, roles: Roles) -> None:
        """With the determinant of the numerical Jacobian, at `state` or else at a random one."""
        system = self.system
        counted = self._counted(roles)
        identity = np.eye(counted.sum())

        def holds(member: Member) -> bool | None:
            point = self._any_moment(member)[2]
            x = self.members.evaluated([state.get(symbol, symbol) for symbol in system.states], [point])[0]
            x = np.where(counted, x, 0)
            if not np.isfinite(x).all():
                return None
            if x.imag.any():  # the equation holds for any numbers, but only real ones can be tried
                return None
            root = self._any_root(member, np.abs(self.numerical.jacobian(member.values, x.real, 0.0)).max(), x.real)
            jacobian = self.numerical.jacobian(member.values, x.real, root)[np.ix_(counted, counted)]
            jacobian -= self._growth(self.numerical.rates(member.values, x.real)[0], x.real, roles) * identity
            if system.step is not None:
                jacobian = identity + float(system.step) * jacobian
            by_formula = self.members.evaluated([polynomial], [{**point, system.variables.root: root}])
            order = float(self.numerical.spec.order(member.values))
            return agree(by_formula, np.linalg.det(root**order * identity - jacobian))

        self.members.verify("the characteristic equation", holds)
