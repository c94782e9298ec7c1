"""Rules that are functions from the slots to CVXPY constraints."""

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.checks import as_constraints
from cvxtao.base.kinds import kind_of
from cvxtao.base.labels import Axis
from cvxtao.base.parameters import leaves
from cvxtao.base.printing import quoted
from cvxtao.base.signal import Quantity, Signal
from cvxtao.base.tracing import Tracer
from cvxtao.convex.dependence import greatest_marks
from cvxtao.convex.program import Program
from cvxtao.convex.reader import Reading
from cvxtao.errors import ModelError
from cvxtao.model.decision import Decision
from cvxtao.model.keyed import Keyed
from cvxtao.model.model import Model
from cvxtao.model.rules import Function, name_of, require_in_slots
from cvxtao.rules.tolerance import coefficient_errors, possible_errors
from cvxtao.verdict.breaches import Breaches
from cvxtao.verdict.cones import cone_sides

# A cone is kept if it is off by no more than this share of its size.
_OF_A_CONE = 1e-6


def constraints_of(
    rule: Function, model: Model, slots: list[cp.Expression], renewed: Callable[..., cp.Constraint]
) -> list[cp.Constraint]:
    """Call a rule on each decision's slots. Return its constraints, each ``renewed``."""
    name = name_of(rule)
    try:
        found = rule(Keyed(model.scheduled.keys, slots.__getitem__))
    except KeyError as error:
        if "is not a key here" not in str(error):
            raise
        raise ModelError(
            f"{name} asks for a decision of another problem, or for one that stands in no "
            f"objective, constraint or other rule. {error.args[0]} Build any expression from "
            "slots[decision]."
        ) from None
    if found is None:
        raise TypeError(f"{name} returned None, and not its constraints.")
    constraints = as_constraints(found, f"constraints of {name}")
    for constraint in constraints:
        require_in_slots(f"A constraint of {name}", constraint)
        if not constraint.is_dcp():
            raise ModelError(
                f"In a constraint of {name}, `{quoted(constraint)}` is not convex by CVXPY's DCP "
                "rules. Write it with integer variables, or as a rule on one slot."
            )
        for leaf in leaves([constraint], Decision | Quantity | Signal):
            raise ModelError(
                f"{name} uses `{leaf.name()}` itself. Write slots[x] for the slots of a decision "
                "or a state, and use the recording for a signal's."
            )
    return [renewed(constraint, name) for constraint in constraints]


def title_of(rule: Function, constraint: cp.Constraint) -> str:
    """Return what a breach calls one of a function's constraints."""
    return str(constraint.label or getattr(rule, "__name__", name_of(rule)))


def as_convex(constraint: cp.Constraint) -> list[cp.Constraint]:
    """Return a constraint for a solver. A ``FiniteSet`` picks each level by a binary variable."""
    if kind_of(constraint) != "FiniteSet":
        return [constraint]
    entries, levels = cp.vec(constraint.args[0], order="C"), np.ravel(constraint.args[1].value)
    picks = cp.Variable((entries.size, levels.size), boolean=True)
    return [cp.sum(picks, axis=1) == 1, entries == picks @ levels]


def as_checked(constraint: cp.Constraint) -> cp.Constraint:
    """Return a constraint for `excess_of`, which measures a ``FiniteSet`` from its entries."""
    return constraint.args[0] == 0 if kind_of(constraint) == "FiniteSet" else constraint


def excess_of(
    reading: Reading, constraints: list[cp.Constraint], inputs: Array, ranges: Array, is_log: bool
) -> list[Array]:
    """Return by how much each entry of each constraint is broken, and 0 where that is rounding."""
    program, errors = reading.program, possible_errors(inputs, ranges, is_log=is_log)
    terms = program.terms(inputs, errors)
    errors = _through_atoms(program, terms, errors)
    with np.errstate(invalid="ignore"):
        rounding = program.rows.matrix.copy()
        rounding.data = coefficient_errors(rounding.data)
        rows, allowed = program.rows(terms), program.rows.sizes(errors)
        allowed += rounding @ np.nan_to_num(np.abs(terms), posinf=0.0)
        allowed += coefficient_errors(program.rows.offset)
    found, arguments = [], program.cone_arguments(terms)
    for constraint, place in zip(constraints, reading.places, strict=True):
        if isinstance(place, int):
            cone, taken = program.cone_layout[place]
            left, right, sizes = cone_sides(cone, arguments[taken], None)
            doubt = program.cone_arguments[taken].sizes(errors).max(initial=0.0)
            excess, room = left - right, _OF_A_CONE * sizes + doubt
        elif kind_of(constraint) == "FiniteSet":
            levels = np.ravel(constraint.args[1].value)
            excess, room = np.abs(rows[place, None] - levels).min(axis=1), allowed[place]
        else:
            excess, room = program.excess(rows)[place], allowed[place]
        found.append(
            np.where(excess <= room, 0.0, np.nan_to_num(excess, nan=np.inf, posinf=np.inf))
        )
    return found


def _through_atoms(program: Program, terms: Array, errors: Array) -> Array:
    """Return how far each term may be off, given that of each input."""
    every = np.r_[errors, np.zeros(program.width - program.inputs)]
    with np.errstate(all="ignore"):
        for atom, taken, given in program.layout:
            arguments, moves = (
                program.arguments[taken](terms),
                program.arguments[taken].sizes(every),
            )
            ends = [atom.evaluate(arguments + sign * moves) - terms[given] for sign in (1, -1)]
            every[given] = np.nan_to_num(np.abs(ends).max(axis=0), posinf=0.0)
    return np.asarray(every)


def located(
    breaches: Breaches,
    constraint: cp.Constraint,
    program: Program,
    place: slice | int,
    model: Model,
    slots: list[cp.Variable],
    inputs: Array,
) -> Breaches:
    """Attribute each broken row to its last slot with an entry that is not 0, or else its last.

    The entry is the row's place along those axes of the constraint that are not time.
    """
    count = slots[0].shape[0]
    times = np.concatenate([np.repeat(np.arange(count), v.size // count) for v in slots])
    marks = np.array([times + count * (inputs[: times.size] != 0), times])
    if isinstance(place, int):
        rows = program.cone_arguments[program.cone_layout[place][1]]
        last = greatest_marks(program, rows, marks)[0].max(initial=-1)
        return replace(breaches, slots=np.full(breaches.slots.size, int(last) % count))
    last, named = np.maximum(greatest_marks(program, program.rows[place], marks), -1).astype(int)
    axes = {
        v.id: (Axis(count), *naming.axes) for v, naming in zip(slots, model.namings, strict=False)
    }
    own, shape = Tracer(axes).matched(as_checked(constraint))[1], as_checked(constraint).shape
    kept = [n for n in range(len(shape)) if not np.ptp(named.reshape(shape), axis=n).any()]
    kept = [n for n in kept if shape[n] > 1 or own[n].labels]
    at = np.unravel_index(breaches.entries, shape or (1,))
    return replace(
        breaches,
        slots=last[breaches.entries] % count,
        entries=np.ravel_multi_index([at[n] for n in kept], [shape[n] for n in kept])
        if kept
        else 0 * breaches.entries,
        axes=tuple(own[n] if own[n].length == shape[n] else Axis(shape[n]) for n in kept),
    )
