"""`plan`, `solve` and `run` for a problem with queues."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.algorithm.sampling import ScenarioSampler
from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.control.backtest import stepped
from cvxtao.control.queue_review import QueueRun, review_queues
from cvxtao.control.state import State, started
from cvxtao.control.stepper import Options
from cvxtao.errors import ConvergenceWarning, ModelError, warn
from cvxtao.evaluation.judgement import Judgement
from cvxtao.model.draws import with_known_draws
from cvxtao.model.form import lifted
from cvxtao.model.leximin import Leximin
from cvxtao.model.queue import Queue, mean_flows_of
from cvxtao.model.rules import name_of, ordinary_in
from cvxtao.planning.plan import PlanCall
from cvxtao.reference.instance import Instance
from cvxtao.report.wording import verdict
from cvxtao.results.history import checkpoints
from cvxtao.results.result import Result, summary_of
from cvxtao.sets.joint import Joint
from cvxtao.timeline.slots import DenseSlots
from cvxtao.timeline.timeline import Timeline

#: A plan leaves at most this share of a queue's arrivals, if it can.
LEFT = 1e-3
# To leave more costs so many times the objective's range, for a slot's range of service.
_DEAR = 100.0
# With more columns in all the slots, a search cannot improve on the controller within seconds.
_MOST_SEARCHED = 400_000


def _actions(state: State, timeline: Timeline, marks: set[int]) -> tuple[Array, dict[int, Array]]:
    slots, path = stepped(state, timeline, None, marks)
    return np.vstack(list(slots.blocks()))[:, : timeline.model.width], path


def with_seeded_draws(instance: Instance, steps: int, seed: int) -> Instance:
    """Record the draws of any `Scenarios`. Beside a recording, they repeat when it does."""
    sampler = ScenarioSampler(Joint(instance.model.sets), seed)
    if not sampler.positions:
        return instance
    draws = sampler.draws(0, steps if instance.recording is None else instance.recording.count)
    return Instance(with_known_draws(instance.model.statement, draws), instance.model.values)


def run_queues(state: State, instance: Instance, steps: int, first: int, limit: float) -> Result:
    """Make the textbook's steps, and average from slot ``first`` on."""
    for rule in instance.model.statement.rules.given:
        if not isinstance(rule, Queue):
            raise ModelError(
                f"run() takes no rule but queues, and cannot keep {name_of(rule)}. Use "
                "backtest(V=...) or controller(V=...), which make the same steps."
            )
    whole, began = instance.timeline(steps), clock.now()
    actions, path = _actions(state, whole, {first + n for n in checkpoints(steps - first, 1)})
    columns, timeline = whole.completed(actions)[first:], whole
    if first:
        timeline, derived = instance.timeline(steps - first, first), whole.simulation.derived
        timeline = timeline.following(columns[0, derived.states], first, has_end=True)
    path = {step - first: own for step, own in path.items()}
    run = QueueRun("run", timeline, DenseSlots(frozen(columns)), first, None, path)
    return review_queues(state, run, limit, instance, {"steps": clock.now() - began})


def _draining(instance: Instance, timeline: Timeline) -> Instance:
    """Return the problem in which what is left in a queue has a high price, and no other limit."""
    statement, model = instance.model.statement, timeline.model
    layout, (lower, upper) = model.extended, model.actions.bounds()
    size, cost = lifted(model).ranges.objective, 0
    for queue in statement.rules.queues:
        arrivals, service = mean_flows_of(queue)
        spread = layout.part(upper - lower, layout.keys.find(service)).max() or 1.0
        left = queue.next - queue - 0.999 * LEFT * arrivals
        cost += _DEAR * size / spread * cp.sum(cp.pos(left))
    if statement.leximin is None:
        objective = statement.objective + type(statement.objective)(model.sign * cost)
    else:  # Every entry pays, so that no level gains by leaving work.
        objective = Leximin(statement.leximin.expression - cost)
    own = statement.variant(objective, statement.own_constraints, statement.rules.given)
    return Instance(own, model.values)


def _by_a_controller(call: PlanCall, timeline: Timeline, rtol: float) -> Array | None:
    statement = call.instance.model.statement
    if statement.rules.functions or call.added or ordinary_in(statement.rules.constraints):
        return None
    options = Options(None, rtol, "auto", None, is_paced=True, horizon=call.count)
    with contextlib.suppress(ModelError), warnings.catch_warnings(action="ignore"):
        return _actions(started(statement, options, None), timeline, set())[0]
    return None


def plan_queues(
    call: PlanCall, start: Any, past: Any, rtol: float = LEFT, atol: float = 0
) -> Result:
    """Improve on a controller's slots, and judge the plan by the user's own problem."""
    instance, timeline = call.instance, call.instance.timeline(call.count)
    layout, cyclic, deadline = instance.model.decisions, bool(call.cyclic), call.monitor.deadline
    judge = Judgement(instance, rtol, atol, call.has_reference, call.added, cyclic, 1.0, "plan")
    if (
        start is None
        and past is None
        and (own := _by_a_controller(call, timeline, rtol)) is not None
    ):
        start = dict(layout.keyed(own))
        if call.count * instance.model.columns > _MOST_SEARCHED or clock.now() > deadline:
            result = judge.of(start)
            if not result.breaches and summary_of(result).details.is_within is not False:
                return replace(result, status="completed")
    monitor = replace(call.monitor, deadline=max(deadline, clock.now() + 0.5))
    search = PlanCall(_draining(instance, timeline), call.added, call.count, cyclic, False, monitor)
    found = search.plan(start, past)
    judge = replace(judge, forgiven=search.elapsed)
    result = judge.of({x: found.schedule[x] for x in layout.keys.items})
    return replace(result, status=found.status)


def solve_queues(call: PlanCall, rtol: float, atol: float) -> Result:
    """Return a plan, and say whether it is within tolerance of the optimum."""
    planned, statement = plan_queues(call, None, None, rtol, atol), call.instance.model.statement
    judge = Judgement(
        call.instance, rtol, atol, statement.is_exact, call.added, False, 5.0, "solve"
    )
    result = judge.of({x: planned.schedule[x] for x in statement.decisions})
    if result.status == "passed" and statement.is_exact:
        return replace(result, status="converged")
    # All that can be judged is within tolerance, but the gap or the later levels cannot be.
    is_within = result.status != "failed" and summary_of(result).details.is_gap_within
    result = replace(result, status="completed" if is_within else "time_limit")
    if not is_within:
        advice = "Loosen rtol or atol, or allow a longer backlog."
        warn(ConvergenceWarning, f"{verdict(summary_of(result))} {advice}")
    return result
