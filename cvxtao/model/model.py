"""The user's problem at one moment: checked, flattened, and with its parameters frozen."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, side_by_side, spans
from cvxtao.base.checks import constraint_name
from cvxtao.base.labels import Naming
from cvxtao.base.parameters import Values, leaves
from cvxtao.base.printing import quoted
from cvxtao.base.text import printable
from cvxtao.convex.affine import Affine
from cvxtao.convex.program import MAPS, Program
from cvxtao.convex.reader import read
from cvxtao.model.decision import extension_of, naming_of
from cvxtao.model.derived import Derived
from cvxtao.model.keyed import Keys, Layout
from cvxtao.model.leximin import entry_rows
from cvxtao.model.row_labels import RowLabels
from cvxtao.model.slot_map import SlotMap
from cvxtao.model.state import naming_of_state
from cvxtao.model.statement import Statement
from cvxtao.sets.base import DecisionSet, is_varying, loosely_bounded
from cvxtao.sets.entrywise import Box
from cvxtao.sets.joint import Joint
from cvxtao.sets.slots import SlotSets


class Model:
    """A `Statement` in standard form, at given values of its parameters or at their present ones.

    The inputs of `program` are the decisions x, within their bounding box, and then the ordinary
    variables u. It always minimises: `sign` turns its values into the user's.

    With signals, x is the extended action: the `width` entries of the decisions, and then the
    averages. Whatever depends on signals then has a box for its set, which `within` gives.

    With ``is_loose``, the bounding box may be wider than need be, where that saves a search.
    """

    #: The slots in one action. There are more where an action is a whole pass over a recording.
    slots_an_action = 1

    def __init__(
        self, statement: Statement, values: Values | None = None, *, is_loose: bool = False
    ) -> None:
        self.statement, self.values = statement, statement.values() if values is None else values
        if statement.is_copy:  # Rules put new variables beside the user's.
            items = [*(item for _, item in statement.items), *statement.rules.items]
            internals.reserve_ids(leaves(items, cp.Variable | cp.Parameter | cp.Constraint))
        self.sign = 1.0 if isinstance(statement.objective, cp.Minimize) else -1.0
        self.width = sum(decision.size for decision in statement.decisions)
        self.size = self.width + sum(average.size for average in statement.averages)
        reading = read(statement.items, [*statement.decisions, *statement.averages], self.values)
        self.left, self.right, self.places = reading.left, reading.right, reading.places
        self.sets = list(map(loosely_bounded, statement.sets) if is_loose else statement.sets)
        boxed = self.sets
        if statement.signals or statement.averages:
            boxed = self._boxed(np.zeros(self.size), np.ones(self.size))
        self.derived = (
            Derived(statement, self.sets, self.values) if statement.rules.has_derived else None
        )
        #: The columns of a slot: its action, and then any derived quantities.
        self.columns = self.width if self.derived is None else self.derived.width
        self.actions, self.program = _confined(reading.program, boxed)
        self.decisions = Layout.of(statement.decisions, are_copies=statement.is_copy)
        self.variables = Layout.of(reading.variables, are_copies=statement.is_copy)
        #: The decisions and the averages, which are what has prices.
        self.extended = Layout.of(
            [*statement.decisions, *statement.averages], are_copies=statement.is_copy
        )
        self.namings = [naming_of(decision) for decision in statement.decisions]
        self.constraints = Keys(statement.constraints, are_copies=statement.is_copy)

    @property
    def has_ordinary(self) -> bool:
        """Whether there are ordinary variables."""
        return bool(self.program.inputs > self.size)

    @property
    def is_leximin(self) -> bool:
        """Whether the program's objective stands for a leximin one, unlike that of a stage."""
        is_atom = self.program.objective.used()[self.program.inputs :]
        return self.statement.leximin is not None and bool(is_atom.any())

    @property
    def typical(self) -> tuple[Array, Array]:
        """A box of typical inputs. It is infinite for the ordinary variables."""
        unknown = np.full(self.program.inputs - self.size, np.inf)
        lower, upper = self.program.lower[: self.size], self.program.upper[: self.size]
        return side_by_side([lower, -unknown]), side_by_side([upper, unknown])

    def varied(self, program: Program) -> "Model":
        """Return the model of another program on the same decisions, with the same rows."""
        other = copy.copy(self)
        other.program = program
        for derived in ("ordinary_terms", "priced"):
            vars(other).pop(derived, None)
        return other

    def at_prices(self, prices: Array) -> "Model":
        """Return the model that minimises a cost of the extended action, with no constraints."""
        box = Program.box(*self.actions.bounds())
        other = self.varied(replace(box, objective=Affine.of(prices[None, :])))
        other.places, other.left, other.right = [], box.rows, box.rows
        return other

    @cached_property
    def ordinary_terms(self) -> Mask:
        """Which terms depend on ordinary variables."""
        return self.program.dependents(
            np.repeat([False, True], [self.size, self.program.inputs - self.size])
        )

    @cached_property
    def priced(self) -> Mask:
        """Which rows get a multiplier in Algorithm 1.

        Rows with ordinary variables stay inside the subproblem, which would else be unbounded.
        """
        return ~self.program.rows.touches(self.ordinary_terms)

    def extended_box(self) -> tuple[Array, Array]:
        """Return Y's box for the decisions. It is infinite where constraints give Y instead."""
        lower, upper = (end.copy() for end in self.actions.bounds())
        for decision, span in zip(self.statement.decisions, self.decisions.spans, strict=True):
            if not is_varying(decision.set):
                extension = extension_of(decision)
                lower[span], upper[span] = (-np.inf, np.inf) if callable(extension) else extension
        return lower, upper

    def reach(self) -> tuple[Array, Array]:
        """Return Y's box, with the sets' own bounds where constraints give Y."""
        (lower, upper), (least, greatest) = self.extended_box(), self.actions.bounds()
        lower = np.where(np.isfinite(lower), lower, least)
        return lower, np.where(np.isfinite(upper), upper, greatest)

    def offering(self, sets: Sequence[DecisionSet]) -> "Model":
        """Return the same model with other sets for its decisions."""
        other = copy.copy(self)
        other.actions, other.program = _confined(self.program, sets)
        return other

    def within(self, lower: Array, upper: Array) -> "Model":
        """Return the model whose extended action is in this box, where signals move it."""
        return self.offering(self._boxed(lower, upper))

    def _boxed(self, lower: Array, upper: Array) -> list[DecisionSet]:
        places = spans(decision.size for decision in self.statement.decisions)
        pairs = zip(self.sets, places, strict=True)
        sets = [Box(lower[span], upper[span]) if is_varying(part) else part for part, span in pairs]
        return sets + [
            Box(lower[self.width :], upper[self.width :]) for _ in self.statement.averages[:1]
        ]

    @cached_property
    def slot_map(self) -> SlotMap:
        """What a slot's action and data add to the averages."""
        if (derived := self.derived) is None:
            return SlotMap(self.statement.decisions, self.statement.averages, self.values)
        return SlotMap(derived.inputs, derived.averages, {}, len(self.statement.decisions))

    @cached_property
    def scheduled(self) -> Layout:
        """What a schedule has slots of: the decisions, the states, and their next values."""
        statement = self.statement
        return Layout.of([*statement.decisions, *statement.states], are_copies=statement.is_copy)

    @cached_property
    def state_namings(self) -> list[Naming]:
        """The name and labels of each state."""
        return list(map(naming_of_state, self.statement.transitions.states))

    @cached_property
    def slot_sets(self) -> list[SlotSets]:
        """What gives each decision's set in a slot."""
        return list(map(SlotSets, self.sets))

    def publish(self, inputs: Array) -> None:
        """Leave a point in the variables' ``.value``."""
        for variable, value in self.variables.keyed(inputs).items():
            internals.assign(variable, np.array(value))

    def describe_row(self, row: int) -> str:
        """Name a row of `program` as the user wrote it."""
        for index, place in enumerate(self.places):
            if isinstance(place, slice) and place.start <= row < place.stop:
                return self.describe(index, row - place.start)
        return "the attributes of a variable"

    def describe(self, index: int, entry: int | None = None) -> str:
        """Name a constraint, or one flat entry of it."""
        constraint = self.statement.constraints[index]
        name = constraint_name(constraint, index + 1)
        if entry is None or constraint.size == 1:
            return name if constraint.label else f"{name} (`{quoted(constraint)}`)"
        labels, numbers = self.row_labels(index), np.unravel_index(entry, constraint.shape)
        at = ", ".join(map(str, numbers)) if labels is None else printable(labels[entry], 60)
        return (
            f"{name[:-1]} [{at}]`"
            if constraint.label
            else f"entry [{at}] of {self.describe(index)}"
        )

    def row_labels(self, index: int) -> list[str] | None:
        """Return a label for each row of a constraint, where that can be told."""
        place = self.places[index]
        has_many = isinstance(place, slice) and place.stop - place.start > 1
        return self._row_labels.of(place) if isinstance(place, slice) and has_many else None

    def entry_labels(self) -> list[str] | None:
        """Return a label for each entry of a leximin objective, where that can be told."""
        entries = self.program.arguments[entry_rows(self.program)]
        return RowLabels(replace(self.program, rows=entries), self.namings).of(
            slice(0, len(entries))
        )

    @cached_property
    def _row_labels(self) -> RowLabels:
        return RowLabels(self.program, self.namings)


class Substituted(Model):
    """Another model after a change of variables. Its x is chosen from ``sets``.

    ``pulled`` rewrites a map of the other's terms in the new ones. The statement is not read again.
    """

    def __init__(
        self, model: Model, sets: Sequence[DecisionSet], pulled: Callable[[Affine], Affine]
    ) -> None:
        self.statement, self.values, self.sign = model.statement, model.values, model.sign
        self.width, self.sets, self.namings = model.width, model.sets, model.namings
        self.decisions, self.extended = model.decisions, model.extended
        self.constraints, self.places = model.constraints, model.places
        self.derived, self.columns = None, model.width
        self.actions, program = Joint(sets), model.program
        self.size, (lower, upper) = self.actions.size, self.actions.bounds()
        maps: dict[str, Any] = {name: pulled(getattr(program, name)) for name in MAPS}
        maps["lower"] = side_by_side([lower, program.lower[model.size :]])
        maps["upper"] = side_by_side([upper, program.upper[model.size :]])
        self.program = replace(program, **maps)
        self.left, self.right = pulled(model.left), pulled(model.right)
        layout, shift = model.variables, self.size - model.size
        places = [slice(span.start + shift, span.stop + shift) for span in layout.spans]
        self.variables = Layout(layout.keys, places, layout.shapes)

    def extended_box(self) -> tuple[Array, Array]:
        """Return the sets' own box."""
        return self.actions.bounds()


def _confined(program: Program, sets: Sequence[DecisionSet]) -> tuple[Joint, Program]:
    actions = Joint(sets)
    return actions, program.bounded(*actions.bounds())
