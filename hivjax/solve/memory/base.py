"""The contract of a memory: all that a right side may ask of the past, and all that the loops know of it.

In each step a loop calls `fetch` once, `recall` for each sweep over the step, and then `entries` and `store`. What is
remembered travels in the loop's carry as one array. Arrays have the members on their last axis.

Where a delay that varies looks depends on each stage's state, so `look_up` reads it stage by stage. The memory of a
fractional order is in `power_law.py`: it belongs to the left side, and only the stepper asks for it.

A running window is a uniform kernel that is served by differences of `integral`, the integral of the remembered
compartments since the start, and needs no quadrature. Nor does a chain, which `chains.py` describes.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import Rows


class Fetched(NamedTuple):
    """What the finished steps say about one kernel's lags at each stage."""

    times: (
        Float[Array, "stages lags members"] | None
    )  # a tick off, to pick the side of a jump; None for a running window
    exact_times: Float[Array, "stages lags members"] | None  # at which the values are taken
    weights: Array | None  # for a running window, the weight of the current step's integral; None for a chain
    states: Float[Array, "rows stages lags members"]  # for a running window, its average so far
    unfinished: Bool[Array, "stages lags members"] | None  # the time lies in the step being taken; None if none can


class Nearby(NamedTuple):
    """A few finished steps in a row, among which a look into the past is likely to fall."""

    first: Int[Array, "lags members"]
    start: Float[Array, "lags members"]
    end: Float[Array, "lags members"]


class Reachable(NamedTuple):
    """The past that the delays that vary may read during one step. Each keeps to its stretch, and continues it."""

    buffer: Array
    step: Int[Array, ""]
    now: Float[Array, " members"]
    earliest: Float[Array, "lags members"]
    latest: Float[Array, "lags members"]
    nearby: Nearby


class Recalled(NamedTuple):
    values: dict[str, Float[Array, "stages *shape members"]]  # by delay
    current_step_weights: dict[str, Array]  # in the running windows that reach up to now


class Memory(ABC):
    rows: Rows  # the compartments that are remembered
    width: int  # the numbers that a member stores for one step
    degree: int  # of the interpolant that `entries` needs

    @abstractmethod
    def empty(self, members: int) -> Array:
        """What is remembered before the first step."""

    @abstractmethod
    def filled_chains(self) -> dict[str, Float[Array, "#members stages *shape"]]:
        """The blocks of the state that hold the chains, as the history leaves them."""

    @abstractmethod
    def fetch(
        self,
        buffer: Array,
        integral: Float[Array, "rows members"],
        times: Float[Array, "stages #members"],
        step: Int[Array, ""],
        now: Float[Array, " members"] | None = None,
        events: Float[Array, "members slots"] | None = None,
    ) -> list[Fetched]:
        """One for each kernel that does not vary.

        Members that choose their own steps also give the time `now`, and the times of their recent `events`.
        """

    @abstractmethod
    def recall(self, fetched: list[Fetched], current: Float[Array, "entries members"]) -> Recalled:
        """`current` has the entries of the step being taken, or a guess at them, for delays that reach into it."""

    @abstractmethod
    def nearby(self, buffer: Array, times: Float[Array, "lags members"], step: Int[Array, ""]) -> Nearby:
        """The steps from those that hold these `times` on."""

    @abstractmethod
    def look_up(
        self, past: Reachable, times: Float[Array, "lags members"], current: Float[Array, "entries members"]
    ) -> dict[str, Float[Array, "*shape members"]]:
        """By delay, what those that vary remember of these `times`."""

    @abstractmethod
    def entries(
        self,
        start: Float[Array, " #members"],
        length: Float[Array, " #members"],
        y: Float[Array, "rows members"],
        interpolant: list[Float[Array, "rows members"]],
        integral: Float[Array, "rows members"],
    ) -> Float[Array, "entries members"]:
        """What to remember of one step."""

    @abstractmethod
    def store(self, buffer: Array, entries: Float[Array, "entries members"], step: Int[Array, ""]) -> Array:
        """The buffer with that step in it."""

    @abstractmethod
    def has_forgotten(
        self, buffer: Array, step: Int[Array, ""], earliest: Float[Array, " members"]
    ) -> Bool[Array, " members"]:
        """Whether, once `step` is stored, a part of the past from the time `earliest` on is gone."""
