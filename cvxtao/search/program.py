"""The one mixed-integer program of a schedule, whether it counts slots or writes each out."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import clock, internals
from cvxtao.base.arrays import Array, Indices, join, spans
from cvxtao.convex.affine import Affine, placed
from cvxtao.convex.magnitudes import Box, completed_box
from cvxtao.convex.minimize import minimize
from cvxtao.convex.reader import read
from cvxtao.convex.relaxation import relax
from cvxtao.convex.solvers import is_linear
from cvxtao.integer.neighbourhoods import Actions
from cvxtao.integer.program import IntegerProgram
from cvxtao.model.form import Form
from cvxtao.model.keyed import Layout
from cvxtao.reference.master import Block, assembled
from cvxtao.rules.completion import tied
from cvxtao.search.search import PROVED, Search


@dataclass(frozen=True)
class Encoding:
    """How CVXPY variables stand for a schedule.

    Attributes
    ----------
    variables, box
        Those that the schedule is made of, and their flat bounds.
    mean : Affine
        The mean action, as a map of them.
    members : list of constraints
        They make each slot a member of its set.
    slots : callable
        Returns the slots, one a row, once the variables have values.
    is_complete : bool
        Whether it holds every schedule, and not only those of some known members.
    rules, cost, ordinary
        The rules' constraints, their cost a slot, and their copies of the ordinary variables.
    actions : Actions or None
        Where each slot is written out, the leading entries of the variables, which are its actions.
    """

    variables: list[cp.Variable]
    box: Box
    mean: Affine
    members: list[cp.Constraint]
    slots: Callable[[], Array]
    is_complete: bool
    rules: Sequence[cp.Constraint] = ()
    cost: Any = 0.0
    ordinary: Sequence[cp.Variable] = ()
    actions: Actions | None = None
    #: By its decision's position, the one of `members` that ties a set's slots to known members.
    links: Mapping[int, cp.Constraint] = field(default_factory=dict)
    #: Whether some entries are held, so that a bound is not on all schedules.
    is_partial: bool = False


class ScheduleProgram:
    """A form on the mean of an encoding.

    Parameters
    ----------
    softly : bool
        Minimise the violation of the constraints, and the objective only a little.
    lenient : callable, optional
        Says which constraints of the rules may then be violated too.
    only : collection of int, optional
        Have no objective, and only the constraints at these positions.
    """

    def __init__(
        self,
        form: Form,
        encoding: Encoding,
        size: float | None = None,
        *,
        softly: bool = False,
        lenient: Callable[[cp.Constraint], bool] = lambda _: False,
        only: Collection[int] | None = None,
    ) -> None:
        items = [("a set", c) for c in encoding.members] + [("A rule", c) for c in encoding.rules]
        items.append(("The cost of switching", cp.Minimize(encoding.cost)))
        reading = read(items, [*encoding.variables, *encoding.ordinary], keeps_cumsum=True)
        region, is_integer = reading.program.bounded(*encoding.box), reading.is_integer
        mean = Affine(placed(encoding.mean.matrix, 0, region.inputs).matrix, encoding.mean.offset)
        program, _ = assembled(form, [Block(region, mean, True)], elastic=True)
        self._encoding, self._layout = encoding, Layout.of(reading.variables)
        self._own = own = slice(form.program.inputs, program.inputs)
        if encoding.ordinary:
            first = own.start + encoding.box[0].size
            program = tied(
                program, slice(form.links, own.start), slice(first, first + own.start - form.links)
            )
        # A rule's variable may have a loose bound, so it is sized by what it is compared with.
        sized = {v.id for c in encoding.members for v in c.variables()}
        sized |= {variable.id for variable in encoding.variables}
        is_sized = join(np.full(v.size, v.id in sized) for v in reading.variables) > 0
        is_unit = is_integer & is_sized
        typical = (
            np.r_[form.typical[0], np.select([is_unit, is_sized], [0.0, region.lower], -np.inf)],
            np.r_[form.typical[1], np.select([is_unit, is_sized], [1.0, region.upper], np.inf)],
        )
        alike = spans([own.start, *(variable.size for variable in reading.variables)])[1:]
        typical = completed_box(program, typical, alike) if encoding.rules else typical
        self._form, self._places = form, reading.places[len(encoding.members) :]
        self._is_kept = rows = np.ones(len(program.rows), bool)
        if only is not None:
            cones = np.ones(len(program.cones), bool)
            for index, place in enumerate(form.model.places):
                if index not in only and isinstance(place, int):
                    cones[place] = False
                elif index not in only:
                    rows[np.flatnonzero(np.isin(form.origin, np.r_[place]))] = False
            program = replace(program.keeping(rows, cones), objective=Affine.zero(1, program.width))
        if softly:
            soft = np.r_[form.origin >= 0, np.zeros(len(program.rows) - form.origin.size, bool)]
            for rule, own_rows in self.rows_of_rules():
                soft[own_rows] = lenient(rule)
            relaxation = relax(program, typical, soft)
            cost = relaxation.objective.times(1e-4 / form.ranges.objective)
            program = replace(relaxation.program, objective=relaxation.program.objective + cost)
            typical, size = relaxation.typical, None
        is_integer = np.pad(is_integer, (own.start, program.inputs - own.stop))
        self.program, self.typical, self.is_integer, self._size = program, typical, is_integer, size

    @cached_property
    def integer(self) -> IntegerProgram:
        """The program as HiGHS searches it."""
        return IntegerProgram(
            self.program,
            self.is_integer,
            self.typical,
            self._size,
            is_direct=self._encoding.actions is not None,
        )

    @property
    def actions(self) -> Actions | None:
        """The encoding's, among the program's inputs."""
        own = self._encoding.actions
        return None if own is None else own._replace(columns=own.columns + self._own.start)

    def rows_of_rules(self) -> list[tuple[cp.Constraint, Indices]]:
        """Return each constraint of the encoding's rules that is no cone, with its rows."""
        numbers = (np.cumsum(self._is_kept) - 1)[len(self._form.program.rows) :]
        pairs = zip(self._encoding.rules, self._places, strict=True)
        return [(rule, numbers[place]) for rule, place in pairs if isinstance(place, slice)]

    def rows_of_constraints(self) -> tuple[Indices, Indices]:
        """Return the rows of the user's constraints, and which rows of the model they are."""
        origin = self._form.origin[self._is_kept[: self._form.origin.size]]
        return np.flatnonzero(origin >= 0), origin[origin >= 0]

    def schedule(self, point: Array) -> tuple[Array, dict[int, Array]]:
        """Return the slots of a solver's point, and the values of the variables by their ids."""
        for variable, value in self._layout.keyed(point[self._own]).items():
            internals.assign(variable, np.array(value))
        return self._encoding.slots(), self.values(point)

    def values(self, point: Array) -> dict[int, Array]:
        """Return only those values."""
        return {v.id: value for v, value in self._layout.keyed(point[self._own]).items()}


def solve(search: Search, encoding: Encoding, deadline: float, *, softly: bool = False) -> float:
    """Offer the schedules that HiGHS finds. Return a bound on all that the encoding holds."""
    size, is_counted = search.size, search.rules is None
    program = ScheduleProgram(search.form, encoding, size or None, softly=softly)
    is_convex = not (is_counted or program.is_integer.any())
    if is_convex and (bound := _as_convex(search, program, deadline)) is not None:
        return bound if encoding.is_complete else -np.inf
    enough = -np.inf if softly else search.enough
    is_whole = encoding.is_complete and not (softly or encoding.is_partial)
    integer, last, attempt = program.integer, None, None
    try:
        start = None if program.actions is None else search.starting_point()
        options: Any = {"enough": enough, "near_first": is_counted, "actions": program.actions}
        for found in integer.search(deadline, **options, start=start):
            last = found or last
            if found and not is_counted:  # Splitting counts into slots is slow, and done once.
                attempt = search.offer(*program.schedule(found.point))
            search.show(integer.bound if is_whole else -np.inf)
    except KeyboardInterrupt:
        if is_whole:
            search.prove(integer.bound - integer.precision)
        raise
    finally:
        if is_counted and last is not None:
            attempt = search.offer(*program.schedule(last.point))
    search.is_late = integer.is_late
    if softly or not encoding.is_complete:
        return -np.inf
    if last is None or attempt is None or not attempt.is_feasible:
        return integer.bound - integer.precision
    # The solver's word counts only as far as it saw what was measured.
    value = attempt.found.value
    doubt = abs(last.value - value) + integer.precision
    is_zero = abs(value) <= max(attempt.found.value_noise, 1e-3 * PROVED * size)
    if integer.is_settled and doubt <= 10 * PROVED * (size if is_zero else abs(value)):
        return value
    if integer.is_settled and 0 < search.size < size / 100:  # Its units were too coarse.
        return solve(search, encoding, deadline)
    return integer.bound - doubt


def _as_convex(search: Search, program: ScheduleProgram, deadline: float) -> float | None:
    """Solve a program without integers in one call, which gives multipliers too. Return a bound."""
    seconds, size = max(deadline - clock.now(), 0.05), search.size or None
    found = minimize(program.program, program.typical, None, objective_size=size, seconds=seconds)
    attempt = None if found is None else search.offer(*program.schedule(found.point))
    if found is None or attempt is None or not attempt.is_feasible:
        return None
    value, doubt = attempt.found.value, found.error + abs(found.value - attempt.found.value)
    if attempt is search.best:
        search.multipliers = np.maximum(found.rows[: search.form.count], search.form.floor)
    if doubt <= 10 * PROVED * abs(value):
        return value
    if size is None and search.size:  # Now there is a size to scale by.
        return _as_convex(search, program, deadline)
    return None if is_linear(program.program) else min(found.floor, value - doubt)
