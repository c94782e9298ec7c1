"""Names a few rows of the rules and the constraints that no schedule keeps together."""

from dataclasses import replace

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Indices
from cvxtao.base.text import listed
from cvxtao.errors import InfeasibleError
from cvxtao.integer.conflict import Conflict
from cvxtao.model.form import Form
from cvxtao.rules.rules import Rules
from cvxtao.search.program import Encoding, ScheduleProgram

# So many rows are named.
_MOST_NAMED = 8


def conflict(form: Form, rules: Rules, encoding: Encoding, seconds: float) -> InfeasibleError:
    """Take about so long to leave out whole rules and constraints, and then rows of the rest."""
    named, deadline = rules.formulation[0], clock.now() + seconds
    own, constraints = list(range(len(named))), list(range(len(form.model.places)))

    def program_of(own: list[int], constraints: list[int]) -> ScheduleProgram:
        some = {id(c): c for number in own for c in named[number][1]}
        return ScheduleProgram(
            form, replace(encoding, rules=[*some.values()], cost=0.0), only=constraints
        )

    def is_infeasible(own: list[int], constraints: list[int]) -> bool:
        if (left := deadline - seconds / 3 - clock.now()) <= 0:
            return False
        integer = program_of(own, constraints).integer
        return not any(integer.search(clock.now() + left / 2)) and integer.bound == np.inf

    if constraints and own and is_infeasible([], constraints):
        own = []
    elif constraints and own and is_infeasible(own, []):
        constraints = []
    for numbers in (own, constraints):
        for number in list(numbers):
            numbers.remove(number)
            if not (numbers and is_infeasible(own, constraints)):
                numbers.append(number)
    culprits = " and ".join(named[number][0] for number in sorted(own))
    limits = listed([form.model.describe(number) for number in sorted(constraints)], 4)
    if not own:
        others = " and ".join(name for name, _ in named[:4])
        cause = f"{limits}, with or without {others}" if others else limits
    elif constraints:
        cause = f"{culprits} together with the constraints: {limits}"
    else:
        cause = f"{culprits} with the allowed actions"
    rows = _rows(form, rules, program_of(own, constraints), deadline)
    timeline = rules.timeline
    other = "" if timeline.data or timeline.past is not None else ", or try another horizon"
    if timeline.cyclic and form.model.statement.states:
        other += ". In a cyclic plan each state must end where it started, which cyclic=False lifts"
    lead = f"No schedule of {timeline.whole.count:,} slots"
    lead += " with this past" * (timeline.past is not None)
    return InfeasibleError(f"{lead} keeps {cause}.{rows} Loosen one{other}.")


def _rows(form: Form, rules: Rules, program: ScheduleProgram, deadline: float) -> str:
    """Return a sentence on the rows in conflict, if they were narrowed to a few in time."""
    places = [(c, rows) for c, rows in program.rows_of_rules() if rules.has_rows(c)]
    averaged, origins = program.rows_of_constraints()
    suspects: Indices = np.concatenate([*(rows for _, rows in places), averaged])
    found = Conflict(program.program, program.is_integer, program.typical, deadline).among(suspects)
    if not found.size or (found.size > _MOST_NAMED and clock.now() > deadline):
        return ""
    names = [
        f"{each.named(number)} {rules.timeline.when(slot)}"
        for constraint, rows in places
        if (own := np.flatnonzero(np.isin(rows, found))).size
        for each in rules.located(constraint, own)
        for number, slot in enumerate(each.slots.tolist())
    ]
    names += [form.model.describe_row(row) for row in origins[np.isin(averaged, found)].tolist()]
    return f" The conflict is in {listed(list(dict.fromkeys(names)), _MOST_NAMED)}."
