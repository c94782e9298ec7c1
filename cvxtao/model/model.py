"""The user's problem at one moment: checked, flattened, and with its parameters frozen."""

import copy
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import Array, Mask, join
from cvxtao.base.checks import as_constraints, check_structure, constraint_name, named
from cvxtao.base.parameters import Values, leaves, value_of
from cvxtao.base.printing import quoted
from cvxtao.base.text import printable
from cvxtao.convex.program import Program
from cvxtao.convex.reader import read
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision, extension_of, extension_parameters, naming_of
from cvxtao.model.keyed import Keys, Layout
from cvxtao.model.row_labels import RowLabels
from cvxtao.sets.base import DecisionSet
from cvxtao.sets.joint import Joint


class Statement:
    """An objective and constraints that have passed every check that needs no parameter values."""

    #: Whether it was unpickled or copied, so that the caller may hold other objects than these.
    is_copy = False

    def __init__(self, objective: Any, constraints: Any, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be text, not {type(name).__name__}.")
        self.title = name
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise TypeError(
                "The objective must be cp.Minimize(...) or cp.Maximize(...), not "
                f"`{quoted(objective)}`."
            )
        self.objective = objective
        # The same constraint listed twice is one constraint, with one multiplier.
        self.constraints = list({c.id: c for c in as_constraints(constraints)}.values())
        self.items = named(objective, self.constraints)
        variables, parameters = {}, {}
        for name, item in self.items:
            check_structure(name, item)
            variables.update({variable.id: variable for variable in item.variables()})
            parameters.update({parameter.id: parameter for parameter in item.parameters()})
        self.decisions = [v for _, v in sorted(variables.items()) if isinstance(v, Decision)]
        # A saved controller holds the parameters in this order, and an older one only the first.
        self.listed = len(parameters)
        hidden = leaves([objective, *self.constraints], cp.Parameter)
        hidden += [p for decision in self.decisions for p in extension_parameters(decision)]
        self.parameters = list((parameters | {p.id: p for p in hidden}).values())
        if not self.decisions:
            raise ModelError(
                "The problem has no cvxtao.Decision, so there is nothing to schedule. Make the "
                "action a Decision over its set, or solve the problem with CVXPY alone."
            )
        name, count = Counter(decision.name() for decision in self.decisions).most_common(1)[0]
        if count > 1:
            raise ModelError(f"{count} decisions are named `{name}`. Give each its own name.")

    def values(self) -> dict[int, Any]:
        """Read each parameter once, and return its value by its id."""
        return {p.id: copy.copy(value_of(p)) for p in self.parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, is_copy=True)


class Model:
    """A `Statement` in standard form, at given values of its parameters or at their present ones.

    The inputs of `program` are the decisions x, within their bounding box, and then the ordinary
    variables u. It always minimises: `sign` turns its values into the user's.
    """

    def __init__(self, statement: Statement, values: Values | None = None) -> None:
        self.statement, self.values = statement, statement.values() if values is None else values
        self.sign = 1.0 if isinstance(statement.objective, cp.Minimize) else -1.0
        self.size = sum(decision.size for decision in statement.decisions)
        reading = read(statement.items, statement.decisions, self.values)
        self.left, self.right, self.places = reading.left, reading.right, reading.places
        sets = [decision.set for decision in statement.decisions]
        self.actions, self.program = _confined(reading.program, sets)
        self.decisions = Layout.of(statement.decisions, are_copies=statement.is_copy)
        self.variables = Layout.of(reading.variables, are_copies=statement.is_copy)
        self.namings = [naming_of(decision) for decision in statement.decisions]
        self.constraints = Keys(statement.constraints, are_copies=statement.is_copy)

    @property
    def has_ordinary(self) -> bool:
        """Whether there are ordinary variables."""
        return bool(self.program.inputs > self.size)

    @property
    def typical(self) -> tuple[Array, Array]:
        """A box of typical inputs. It is infinite for the ordinary variables."""
        is_decision = np.arange(self.program.inputs) < self.size
        lower, upper = self.program.lower, self.program.upper
        return np.where(is_decision, lower, -np.inf), np.where(is_decision, upper, np.inf)

    def varied(self, program: Program) -> "Model":
        """Return the model of another program on the same decisions, with the same rows."""
        other = copy.copy(self)
        other.program = program
        for derived in ("ordinary_terms", "priced"):
            vars(other).pop(derived, None)
        return other

    @cached_property
    def ordinary_terms(self) -> Mask:
        """Which terms depend on ordinary variables."""
        return self.program.dependents(np.arange(self.program.inputs) >= self.size)

    @cached_property
    def priced(self) -> Mask:
        """Which rows get a multiplier in Algorithm 1.

        Rows with ordinary variables stay inside the subproblem, which would else be unbounded.
        """
        return ~self.program.rows.touches(self.ordinary_terms)

    def extended_box(self) -> tuple[Array, Array]:
        """Return Y's box for the decisions. It is infinite where constraints give Y instead."""
        ends = []
        for decision in self.statement.decisions:
            extension, endless = extension_of(decision), np.full(decision.size, np.inf)
            ends.append((-endless, endless) if callable(extension) else extension)
        return join(end[0] for end in ends), join(end[1] for end in ends)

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

    @cached_property
    def _row_labels(self) -> RowLabels:
        return RowLabels(self.program, self.namings)


def _confined(program: Program, sets: Sequence[DecisionSet]) -> tuple[Joint, Program]:
    actions = Joint(sets)
    return actions, program.bounded(*actions.bounds())
