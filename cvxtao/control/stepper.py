"""The form, the engine and the V with which a controller steps, for given parameter values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import lsqr

from cvxtao.algorithm.preparation import prepare
from cvxtao.algorithm.step import Step
from cvxtao.algorithm.tuning import steady_V, unit_V
from cvxtao.base.arrays import Array, Indices, dense, join, spans
from cvxtao.base.parameters import Values, value_of
from cvxtao.control.readings import Readings
from cvxtao.control.saved import LARGEST, MOST_COUNT, Saved
from cvxtao.dynamics.switches import Switches
from cvxtao.engines.compiled.engine import CompiledEngine
from cvxtao.engines.protocol import Engine
from cvxtao.errors import InfeasibleError, SolverError
from cvxtao.model.backlogs import has_backlog, with_known_backlogs
from cvxtao.model.draws import with_known_draws
from cvxtao.model.fingerprint import fingerprint_of, is_same_fingerprint, set_fingerprint_of
from cvxtao.model.form import Form, as_printed, lifted
from cvxtao.model.model import Model
from cvxtao.model.multipliers import by_key, read_multipliers
from cvxtao.model.statement import Statement
from cvxtao.reference.failures import ProvenInfeasibleError
from cvxtao.reference.optimum import find_reference
from cvxtao.results.context import Context
from cvxtao.results.reference import Reference
from cvxtao.results.result import Result, duals_of
from cvxtao.rules.slot_rules import slot_rules_of
from cvxtao.sets.entrywise import Box
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.evaluator import Evaluator
from cvxtao.verdict.tolerance import Tolerance


@dataclass(frozen=True)
class Options:
    """What the caller chose, and what follows from it.

    Attributes
    ----------
    spans_Y : bool
        Whether actions may be anywhere in Y's box.
    is_paced : bool
        Whether a `Pacer` makes the steps.
    hard : tuple of int
        The positions of the constraints that are budgets.
    switches : Switches or None
        Those of the `Runs` that the call adds to the problem's.
    period : int or None
        The cycle of the data, if the caller knows it.
    """

    V: float | None
    rtol: float
    engine: str
    solver: str | None
    spans_Y: bool = False
    is_paced: bool = False
    horizon: int | None = None
    hard: tuple[int, ...] = ()
    switches: Switches | None = None
    period: int | None = None

    @staticmethod
    def restored(
        saved: Saved, engine: str, solver: str | None, added: Switches | None
    ) -> "Options":
        """Return those of a file."""
        return Options(
            V=float(saved.fixed_V) or None,
            rtol=float(saved.rtol),
            engine=engine,
            solver=solver,
            spans_Y=bool(saved.is_wide),
            is_paced=bool(saved.paced >= 0),
            horizon=int(saved.horizon) or None,
            hard=tuple(saved.hard.tolist()),
            switches=added,
            period=int(saved.period) or None,
        )


class Stepper:
    """Built for given values of the parameters, or for their present ones.

    Attributes
    ----------
    statement : Statement
        The user's, with any draws as signals. In that of the `model`, each queue's backlog is one
        of the signals `backlogs`.
    own_switches, switches : Switches or None
        Those of the problem's `Runs`, and those followed by the call's.
    """

    def __init__(
        self, statement: Statement, options: Options, values: Values | None = None
    ) -> None:
        self.statement = statement = with_known_draws(statement)
        values = statement.values() if values is None else values
        self.parameters = [_as_numbers(p, values[p.id]) for p in statement.parameters]
        statement, self.backlogs = with_known_backlogs(statement)
        self.options, self.model = options, Model(statement, values)
        model, rules, added = self.model, statement.rules, options.switches
        self.own_switches = own = (
            Switches.read(statement, rules.runs, model.values) if rules.runs else None
        )
        self.switches = own + added if own and added else own or added
        self.rules = slot_rules_of(Timeline(model, {}, 1), rules.constraints)
        self.readings = Readings(statement, self.backlogs)
        if options.spans_Y and not statement.signals:
            lower, upper = model.reach()
            model = model.offering([Box(lower[span], upper[span]) for span in model.actions.spans])
        self.form: Form = lifted(model) if options.V is None or self.backlogs else as_printed(model)
        if not options.is_paced:
            self._prepare()

    def _prepare(self) -> None:
        options = self.options
        evaluator = Evaluator(self.form.model, options.solver)
        try:
            prepared = prepare(
                "controller", self.form, evaluator, None, options.engine, options.solver
            )
        except ProvenInfeasibleError as proof:
            raise proof.error() from None
        self.context: Context = prepared[0]
        self.step: Step = prepared[1]
        warm_up(self.step.engine)

    @cached_property
    def fingerprint(self) -> Array:
        """What tells this model from others."""
        return fingerprint_of(self.model)

    @cached_property
    def set_fingerprint(self) -> Array:
        """What tells its sets and rules from others."""
        maps = [self.rules.map] if self.rules else []
        rules: list[Any] = [[len(self.own_switches or ())], self.rules.equal if self.rules else []]
        if (derived := self.model.derived) is not None:
            maps += [derived.map, self.model.slot_map]
            rules.append([sum(term.kind.encode()) + term.parameter for term in derived.terms])
        if self.readings.has_late:
            rules.append(self.readings.is_late)
        return set_fingerprint_of(self.model, maps, rules)

    def arrays(self) -> dict[str, Any]:
        """Return its arrays for a file."""
        options = self.options
        return {
            "fixed_V": np.array(options.V or 0.0),
            "rtol": np.array(options.rtol),
            "is_wide": np.array(int(options.spans_Y)),
            "horizon": np.array(options.horizon or 0),
            "period": np.array(options.period or 0),
            "hard": np.array(options.hard, np.int64),
            "parameters": join(self.parameters),
            "sketch": self.fingerprint,
            "set_sketch": self.set_fingerprint,
            "keys": self.form.keys,
        }

    def has_saved(self, saved: Saved) -> bool:
        """Say whether a file is of this model. One without `set_sketch` had no rules in it."""
        statement = self.model.statement
        return (
            np.array_equal(saved.keys, self.form.keys)
            and set(self.options.hard) <= set(range(len(statement.constraints)))
            and is_same_fingerprint(saved.sketch, self.fingerprint)
            and (
                is_same_fingerprint(saved.set_sketch, self.set_fingerprint)
                if saved.set_sketch.size
                else not (statement.rules or self.readings.has_late)
            )
        )

    def is_current(self) -> bool:
        """Say whether every parameter still has its value."""
        if not self.parameters:
            return True
        pairs = zip(self.statement.parameters, self.parameters, strict=True)
        return all(_as_numbers(p, value_of(p)).tobytes() == old.tobytes() for p, old in pairs)

    def first_V(self, optimum: float | None) -> Array:
        """Return the caller's V, or one whose jitter is within rtol of the optimum's size."""
        form = self.form
        if self.options.V is not None:
            return np.full(form.count, self.options.V)
        if optimum is None or abs(optimum) <= 1e-6 * form.ranges.objective:
            optimum = self._size_of_the_optimum()
        # A tiny size must not stop all adapting.
        size = float(np.clip(abs(optimum), 1e-2 * form.ranges.objective, form.ranges.objective))
        # `steady_V` allows for rows that swing over their whole range in every slot.
        return unit_V(form) * steady_V(form, self.options.rtol * size) / 4

    def _size_of_the_optimum(self) -> float:
        evaluator, most = self.context.evaluator, self.form.ranges.objective
        if not self.form.model.actions.is_exact:
            return most
        try:
            found = find_reference(self.form, evaluator, self.options.solver, np.inf, tolerance=0.0)
        except (InfeasibleError, SolverError):
            return most
        if abs(found.value) > 1e-6 * most:
            return abs(found.value)
        return Tolerance(evaluator, 1.0, 0.0, found).size_of_zero(found.at) or most

    def carried(self, keys: Indices, multipliers: Array, V: Array) -> tuple[Array, Array]:
        """Return the multipliers and V of another stepper, for the rows that this one has."""
        form = self.form
        moved = np.maximum(by_key(keys, multipliers, form.keys), form.floor)
        if self.options.V is not None:
            return moved, np.full(form.count, self.options.V)
        # A V that followed the parameters would weight the slots unequally, so it stays if it can.
        fresh = self.first_V(form.ranges.objective / 3)
        kept = by_key(keys, V, form.keys, fresh)
        return moved, np.where(np.abs(np.log10(kept / fresh)) < 2, kept, fresh)

    def starting_from(self, start: Result | Reference) -> Array:
        """Return the multipliers that stand for those of an earlier result."""
        form = self.form
        if self.backlogs:  # A reference lacks the limits on a backlog, and its links differ.
            rows, places = np.zeros(len(self.model.program.rows)), self.model.places
            for constraint, place in zip(self.statement.constraints, places, strict=True):
                if constraint in start.multipliers and not has_backlog(constraint):
                    rows[place] = np.ravel(start.multipliers[constraint])
            return np.maximum(np.r_[rows[self.model.priced], np.zeros(form.links)], form.floor)
        w, z = read_multipliers(self.model, start.multipliers, start.prices)
        known = duals_of(start)
        if form.is_lifted and known.is_lifted and np.array_equal(known.keys, form.keys):
            z = known.multipliers[form.priced :]
        elif form.is_lifted:
            rest = z - form.prices(np.r_[w, np.zeros(form.links)])
            links = form.coupling[form.priced :].T
            z = lsqr(links, rest, atol=1e-12, btol=1e-12)[0] if form.links else np.zeros(0)
        return np.asarray(np.maximum(np.r_[w, z], form.floor))


def saved_values(statement: Statement, saved: Saved) -> Values | None:
    """Return the parameters' values in a file, if there are the right number of them.

    A file may lack those that CVXPY does not list, and then they have their present values.
    """
    for held in (statement.parameters, statement.parameters[: statement.listed]):
        if saved.parameters.size == sum(parameter.size for parameter in held):
            pairs = zip(held, spans(parameter.size for parameter in held), strict=True)
            values = {p.id: saved.parameters[part].reshape(p.shape) for p, part in pairs}
            rest = {p.id: value_of(p) for p in statement.parameters[len(held) :]}
            return rest | {key: None if np.isnan(v).all() else v for key, v in values.items()}
    return None


def fits(saved: Saved) -> bool:
    """Say whether the stepper's arrays in a file fit the others."""
    return bool(
        saved.V.shape == saved.keys.shape
        and (saved.paced >= 0 or not saved.horizon)
        and (saved.horizon or not saved.hard.size)
    )


def possible(saved: Saved) -> Mapping[str, Any]:
    """Say for each of them which values a controller can have saved."""
    return {
        "fixed_V": saved.fixed_V == 0 or saved.fixed_V > 1 / LARGEST,
        "V": saved.V > 1 / LARGEST,
        "rtol": saved.rtol > 0,
        "is_wide": int(saved.is_wide) in (0, 1),
        "horizon": saved.horizon >= 0,
        "period": 0 <= saved.period < MOST_COUNT // 8,
        "hard": saved.hard[:-1] < saved.hard[1:],
    }


def warm_up(engine: Engine) -> None:
    """Do now what would else stall a live system in some later step."""
    if isinstance(engine, CompiledEngine):
        engine.compile()


def _as_numbers(parameter: cp.Parameter, value: Any) -> Array:
    """Return a value as an array without negative zeros. One that is unset is all NaN."""
    return np.full(parameter.shape, np.nan) if value is None else np.add(dense(value), 0.0)
