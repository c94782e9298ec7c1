"""All that a controller knows, and its way to and from a saved file."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.base.files import FilePath
from cvxtao.base.parameters import Values
from cvxtao.control import pace as paces
from cvxtao.control import storage
from cvxtao.control.log import Log
from cvxtao.control.memory import Memory
from cvxtao.control.pace import Pace
from cvxtao.control.pacer import Pacer
from cvxtao.control.queue_pacer import pacer_of
from cvxtao.control.saved import Saved
from cvxtao.control.stepper import Options, Stepper, saved_values
from cvxtao.control.switching import switch_arrays, switches_of
from cvxtao.errors import ModelError
from cvxtao.model.statement import Statement
from cvxtao.results.reference import Reference
from cvxtao.results.result import Result
from cvxtao.sets.scenarios import alternatives


class State(NamedTuple):
    """`pace` holds the multipliers, and `previous` is what it was before the last slot.

    Either a `pacer` makes the steps, or they are constant and given by `V`.
    """

    stepper: Stepper
    V: Array
    pace: Pace
    previous: Pace
    log: Log
    pacer: Pacer | None = None

    def saved(self) -> Saved:
        """Return the arrays of a file."""
        return Saved(
            V=self.V,
            **self.stepper.arrays(),
            **self.log.arrays(),
            **paces.arrays(self.pace, self.previous),
            **switch_arrays(self.stepper.switches),
        )


def started(statement: Statement, options: Options, start: Result | Reference | None) -> State:
    """Return the state before the first slot."""
    stepper = Stepper(statement, options)
    first = np.zeros(stepper.form.count) if start is None else stepper.starting_from(start)
    if options.is_paced:
        pace = (pacer := pacer_of(stepper, set())).first(first)
        return State(stepper, np.ones(first.size), pace, pace, _empty_log(stepper), pacer)
    value = None if start is None else start.value
    V = stepper.first_V(value if value is not None and np.isfinite(value) else None)
    return State(stepper, V, Pace(first), Pace(first), _empty_log(stepper))


def _empty_log(stepper: Stepper) -> Log:
    model, derived = stepper.model, stepper.model.columns - stepper.model.width
    rows = stepper.rules.equal.size if stepper.rules else 0
    return Log.empty(model.size, len(model.sets), stepper.readings.size, rows, derived)


def rebuilt(
    state: State, *, spans_Y: bool, is_paced: bool = False, values: Values | None = None
) -> State:
    """Return the state for new values of the parameters, or for actions from anywhere in Y.

    ``is_paced`` asks for a pacer, unless the caller gave a V or the actions were that free before.
    """
    old, options = state.stepper, state.stepper.options
    is_paced = options.is_paced or (is_paced and options.V is None and not options.spans_Y)
    options = replace(options, spans_Y=options.spans_Y or spans_Y, is_paced=is_paced)
    stepper = Stepper(old.statement, options, values)
    if not is_paced:
        multipliers, V = stepper.carried(old.form.keys, state.pace.multipliers, state.V)
        return State(stepper, V, Pace(multipliers), Pace(multipliers), state.log)
    pace = state.pace if state.pacer else Pace.first(state.pace.multipliers)
    pace = pace.carried(old.form.keys, stepper.form.keys, stepper.form.floor)
    pacer = pacer_of(stepper, state.pacer.chooser.warned if state.pacer else set())
    if not state.log.steps:  # A parameter may give a start.
        first = pacer.first(pace.multipliers)
        pace = pace._replace(states=first.states, queues=first.queues)
    return State(stepper, np.ones(stepper.form.count), pace, pace, state.log, pacer)


def resumed(statement: Statement, path: FilePath, engine: str, solver: str | None) -> State:
    """Return the state in a file, which must be of this model. Parameters may have new values."""
    return restored(statement, storage.read(path), engine, solver, str(path))


def restored(
    statement: Statement, saved: Saved, engine: str, solver: str | None, source: str
) -> State:
    """Return the state that some arrays describe. ``source`` names them in an error."""
    different = ModelError(
        f"{source} was saved from a different model: its decisions, sets, objective, constraints "
        "or rules are not these. Build the same problem, with anything that changes as a "
        "cp.Parameter."
    )
    values, switches = saved_values(statement, saved), switches_of(saved)
    own = sum(switch.size for switch in statement.rules.items[len(statement.rules.constraints) :])
    if values is None or ((statement.signals or statement.rules) and saved.paced < 0):
        raise different
    added = None
    if switches is not None and len(switches) > own:
        rest = switches[own:]
        added = rest.named(rest.levels, rest.names, rest.numbers)
    try:
        stepper = Stepper(statement, Options.restored(saved, engine, solver, added), values)
    except ValueError as error:
        raise error if isinstance(error, ModelError) else different from None
    log, ours = _empty_log(stepper), stepper.own_switches
    is_alike = (saved.total.size, saved.readings.shape[1]) == (
        log.total.size,
        log.readings.shape[1],
    )
    is_alike &= ours is None or (switches is not None and ours.is_same(switches[:own]))
    if not (is_alike and stepper.has_saved(saved)):
        raise different
    if name := _misfit(saved, stepper, log):
        raise storage.damaged(source, f"`{name}` does not fit the model")
    pacer, log = pacer_of(stepper, set()) if stepper.options.is_paced else None, log.restored(saved)
    last_spent = np.zeros(0) if pacer is None else pacer.chooser.budgets.matrix @ log.last
    if pacer is not None and not pacer.chooser.can_have(Memory.restored(saved)):
        raise storage.damaged(source, "its plan or its values do not fit the model")
    if saved.queues.shape[1] != (pacer.first(saved.multipliers).queues.size if pacer else 0):
        raise storage.damaged(source, "`queues` does not fit the model")
    if saved.spent.size != last_spent.size:
        raise storage.damaged(source, "`spent` does not fit the budgets")
    return State(stepper, saved.V, *paces.restored(saved, last_spent), log, pacer)


def _misfit(saved: Saved, stepper: Stepper, log: Log) -> str | None:
    """Name an array that a controller of this model cannot have saved, if there is one."""
    model, floor = stepper.model, np.minimum(stepper.form.floor, 0)
    scenarios = [len(alternatives(members)) for members in model.sets]
    tests = {
        "actions": len(saved.actions) >= min(int(saved.steps), len(log.actions) - 1),
        "offers": saved.offers.shape[1] == len(scenarios) and (saved.offers < scenarios).all(),
        "excess": saved.excess.shape[1] == log.excess.shape[1],
        "derived": saved.derived.shape[1] == log.derived.shape[1],
        "states": saved.states.shape[1] == (model.derived.states.size if model.derived else 0),
        "awaits": stepper.readings.has_late or not saved.awaits,
        "multipliers": (saved.multipliers >= floor).all(),
        "previous": (saved.previous >= floor).all(),
        "switch_rows": not len(saved.switch_rows) or saved.switch_rows.shape[1] == model.width + 1,
    }
    return next((name for name, fits in tests.items() if not fits), None)
