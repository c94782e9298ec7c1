"""All that a controller knows, and its way to and from a saved file."""

from dataclasses import dataclass, field, replace

import numpy as np

from cvxtao.base.arrays import Array, join, spans
from cvxtao.base.files import FilePath
from cvxtao.base.parameters import Values, value_of
from cvxtao.control import storage
from cvxtao.control.log import Log
from cvxtao.control.pacer import Pace, Pacer
from cvxtao.control.stepper import Options, Stepper
from cvxtao.errors import ModelError
from cvxtao.model.fingerprint import is_same_fingerprint
from cvxtao.model.statement import Statement
from cvxtao.results.records import MULTIPLIERS_KEPT
from cvxtao.results.reference import Reference
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import alternatives


@dataclass
class State:
    """`pace` holds the multipliers, and `previous` is what it was before the last slot.

    Either a `pacer` makes the steps, or they are constant and given by `V`.
    """

    stepper: Stepper
    V: Array
    pace: Pace
    previous: Pace
    log: Log
    pacer: Pacer | None = None
    #: What the slots have added to the hard budgets.
    spent: Array = field(default_factory=lambda: np.zeros(0))

    def saved(self) -> storage.Saved:
        """Return the arrays of a file."""
        log, options = self.log, self.stepper.options
        rows, marks = log.rows(log.kept(0)), sorted(log.marks)
        states = np.zeros((len(marks), 1 + MULTIPLIERS_KEPT))
        for row, step in zip(states, marks, strict=True):
            row[: log.marks[step][1].size] = log.marks[step][1]
        return storage.Saved(
            fixed_V=np.array(options.V or 0.0),
            rtol=np.array(options.rtol),
            is_wide=np.array(int(options.is_wide)),
            parameters=join(self.stepper.parameters),
            sketch=self.stepper.fingerprint,
            keys=self.stepper.form.keys,
            V=self.V,
            multipliers=self.pace.multipliers,
            previous=self.previous.multipliers,
            steps=np.array(log.steps),
            since=np.array(log.since),
            actions=log.actions[rows],
            offers=log.offers[rows],
            total=log.total,
            mark_steps=np.array(marks, dtype=np.int64),
            mark_totals=np.array([log.marks[step][0] for step in marks]).reshape(
                -1, log.total.size
            ),
            mark_multipliers=states,
            readings=log.readings[rows],
            horizon=np.array(options.horizon or 0),
            hard=np.array(options.hard, np.int64),
            spent=self.spent,
            paced=np.array(self.pace.slots if self.pacer else -1),
            seen=self.pace.seen,
            seen_before=self.previous.seen,
            status=self.pace.status,
            status_before=self.previous.status,
            **storage.switch_arrays(options.switches),
        )


def started(statement: Statement, options: Options, start: Result | Reference | None) -> State:
    """Return the state before the first slot."""
    stepper = Stepper(statement, options)
    first = np.zeros(stepper.form.count) if start is None else stepper.starting_from(start)
    if options.is_paced:
        pacer, pace, log = Pacer(stepper), Pace.first(first, options.switches), _empty_log(stepper)
        return State(stepper, np.ones(first.size), pace, pace, log, pacer, pacer.spent(log.total))
    V = stepper.first_V(None if start is None or not np.isfinite(start.value) else start.value)
    return State(stepper, V, Pace(first), Pace(first), _empty_log(stepper))


def _empty_log(stepper: Stepper) -> Log:
    model = stepper.model
    signals = sum(signal.size for signal in model.statement.signals)
    return Log.empty(model.size, len(model.sets), signals)


def rebuilt(
    state: State, *, is_wide: bool, is_paced: bool = False, values: Values | None = None
) -> State:
    """Return the state for new values of the parameters, or for actions from anywhere in Y.

    ``is_paced`` asks for a pacer, unless the caller gave a V or the actions were that free before.
    """
    old, options = state.stepper, state.stepper.options
    is_paced = options.is_paced or (is_paced and options.V is None and not options.is_wide)
    options = replace(options, is_wide=options.is_wide or is_wide, is_paced=is_paced)
    stepper = Stepper(old.model.statement, options, values)
    if not is_paced:
        multipliers, V = stepper.carried(old.form.keys, state.pace.multipliers, state.V)
        return State(stepper, V, Pace(multipliers), Pace(multipliers), state.log)
    pace = state.pace if state.pacer else Pace.first(state.pace.multipliers)
    pace, pacer = pace.carried(old.form.keys, stepper.form.keys, stepper.form.floor), Pacer(stepper)
    V, spent = np.ones(stepper.form.count), pacer.spent(state.log.total)
    return State(stepper, V, pace, pace, state.log, pacer, spent)


def resumed(statement: Statement, path: FilePath, engine: str, solver: str | None) -> State:
    """Return the state in a file, which must be of this model. Parameters may have new values."""
    return restored(statement, storage.read(path), engine, solver, str(path))


def restored(
    statement: Statement, saved: storage.Saved, engine: str, solver: str | None, source: str
) -> State:
    """Return the state that some arrays describe. ``source`` names them in an error."""
    different = ModelError(
        f"{source} was saved from a different model: its decisions, sets, objective or constraints "
        "are not these. Build the same problem, with anything that changes as a cp.Parameter."
    )
    values = _saved_values(statement, saved.parameters)
    if values is None or (statement.signals and saved.paced < 0):
        raise different
    options = Options(
        float(saved.fixed_V) or None,
        float(saved.rtol),
        engine,
        solver,
        bool(saved.is_wide),
        bool(saved.paced >= 0),
        int(saved.horizon) or None,
        tuple(saved.hard.tolist()),
        storage.switches_of(saved),
    )
    try:
        stepper = Stepper(statement, options, values)
    except ValueError as error:
        raise error if isinstance(error, ModelError) else different from None
    log = _empty_log(stepper)
    is_alike = np.array_equal(saved.keys, stepper.form.keys) and saved.total.size == log.total.size
    is_alike &= saved.readings.shape[1] == log.readings.shape[1]
    is_alike &= set(options.hard) <= set(range(len(statement.constraints)))
    if not (is_alike and is_same_fingerprint(saved.sketch, stepper.fingerprint)):
        raise different
    if name := _misfit(saved, stepper, log):
        raise storage.damaged(source, f"`{name}` does not fit the model")
    pacer = Pacer(stepper) if options.is_paced else None
    if saved.spent.size != (pacer.spent(log.total).size if pacer else 0):
        raise storage.damaged(source, "`spent` does not fit the budgets")
    log.steps, log.since, log.total = int(saved.steps), int(saved.since), saved.total
    rows = log.rows(log.kept(log.steps - len(saved.actions)))
    first = len(saved.actions) - rows.size
    log.actions[rows], log.offers[rows] = saved.actions[first:], saved.offers[first:]
    log.readings[rows] = saved.readings[first:]
    marks = zip(saved.mark_steps.tolist(), saved.mark_totals, saved.mark_multipliers, strict=True)
    log.marks = {step: (total, state[: 1 + stepper.form.count]) for step, total, state in marks}
    slots = max(int(saved.paced), 0)
    pace = Pace(saved.multipliers, np.ascontiguousarray(saved.seen), slots, saved.status)
    previous = Pace(
        saved.previous,
        np.ascontiguousarray(saved.seen_before),
        max(slots - 1, 0),
        saved.status_before,
    )
    return State(stepper, saved.V, pace, previous, log, pacer, saved.spent)


def _misfit(saved: storage.Saved, stepper: Stepper, log: Log) -> str | None:
    """Name an array that a controller of this model cannot have saved, if there is one."""
    model, floor = stepper.model, np.minimum(stepper.form.floor, 0)
    scenarios = [len(alternatives(members)) for members in model.sets]
    tests = {
        "actions": len(saved.actions) >= min(int(saved.steps), len(log.actions)),
        "offers": saved.offers.shape[1] == len(scenarios) and (saved.offers < scenarios).all(),
        "multipliers": (saved.multipliers >= floor).all(),
        "previous": (saved.previous >= floor).all(),
        "switch_rows": not len(saved.switch_rows) or saved.switch_rows.shape[1] == model.width + 1,
    }
    return next((name for name, fits in tests.items() if not fits), None)


def _saved_values(statement: Statement, flat: Array) -> Values | None:
    """Return the parameters' values, if there are the right number of them.

    A file may lack those that CVXPY does not list, and then they have their present values.
    """
    for held in (statement.parameters, statement.parameters[: statement.listed]):
        if flat.size == sum(parameter.size for parameter in held):
            pairs = zip(held, spans(parameter.size for parameter in held), strict=True)
            values = {p.id: flat[part].reshape(p.shape) for p, part in pairs}
            rest = {p.id: value_of(p) for p in statement.parameters[len(held) :]}
            return rest | {key: None if np.isnan(v).all() else v for key, v in values.items()}
    return None
