"""Random rules, each written twice: for cvxtao, and in NumPy for many schedules at once.

Loads are whole numbers at unit scale, and limits are multiples of a half. So a rule is either kept,
often with nothing to spare, or broken by far more than any tolerance. Limits are drawn near a
job's anchor schedule, so that most jobs are feasible.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxtao as tao
from tests.rules.by_hand import random_options


class Schedules(NamedTuple):
    """Arrays at unit scale, whose first two axes are the schedule and the slot."""

    points: np.ndarray
    load: np.ndarray
    on: np.ndarray
    cyclic: bool


@dataclass
class Rule:
    """Its functions take `Schedules`, and answer along the same first axis.

    Attributes
    ----------
    given : list
        What cvxtao gets.
    kind : str
        ``"runs"``, ``"slot"`` or ``"function"``.
    excess : callable
        Positive where the rule is broken. For `Runs`, and for a rule on a slot without variables,
        its other axes are the slot and the entry.
    needs : dict
        For a variable of the problem, a function that gives its least value.
    cost : callable
        The total cost of switching.
    """

    name: str
    given: list
    kind: str
    excess: Callable = lambda s: np.zeros(len(s.load))
    needs: dict = field(default_factory=dict)
    cost: Callable = lambda s: 0.0
    unit: float = 1.0
    has_variables: bool = False
    options: dict = field(default_factory=dict)

    def is_broken(self, schedules):
        return (self.excess(schedules) > 1e-9).reshape(len(schedules.load), -1).any(axis=1)


def follow(on, cyclic, *, before=None, start_cost=0.0, stop_cost=0.0, **limits):
    """Return where switches break a `Runs`, and each schedule's total cost of switching."""
    least = np.array([limits.get("min_off", 1), limits.get("min_on", 1)])
    most = np.array([limits.get("max_off", np.inf), limits.get("max_on", np.inf)])
    on, count = on.astype(int), on.shape[1]
    state, length = np.zeros_like(on[:, 0]), np.zeros(on[:, 0].shape)
    is_free = np.full(state.shape, not cyclic and before in (None, "unknown"))
    if cyclic:
        state = on[:, -1]
        length = np.cumprod(on[:, ::-1] == on[:, -1:], axis=1).sum(axis=1)
        length = np.where(length == count, np.inf, length)
    elif before == "unknown":
        state = on[:, 0]
    elif before is not None:
        state, length = state + (before > 0), length + abs(before)
    broken, starts, stops = np.zeros(on.shape, bool), 0, 0
    for slot in range(count):
        now = on[:, slot]
        starts, stops, changes = starts + (now > state), stops + (now < state), now != state
        broken[:, slot] = changes & ~is_free & (length < least[state])
        broken[:, slot] |= (now > state) & (starts > limits.get("max_starts", np.inf))
        state, length, is_free = now, np.where(changes, 1, length + 1), is_free & ~changes
        broken[:, slot] |= length > most[state]
    return broken, (starts * start_cost + stops * stop_cost).sum(axis=1)


def runs(job, random, *, may_be_unknown):
    options = random_options(random, job.is_cyclic)
    if job.actions.on.shape[1] > 1:  # All those limits on each of several switches are rarely kept.
        options = {name: value for name, value in options.items() if random.random() < 0.6}
    if may_be_unknown and not job.is_cyclic and random.random() < 0.3:
        options["before"] = "unknown"
    costs = {name: job.scale * cost for name, cost in options.items() if name.endswith("cost")}
    return Rule(
        "Runs",
        [tao.Runs(job.actions.switch, **options | costs)],
        "runs",
        lambda s: follow(s.on, s.cyclic, **options)[0],
        cost=lambda s: follow(s.on, s.cyclic, **options)[1],
        options=options,
    )


# Functions of all the slots


def _functions(job, name, bodies, **more):
    """Return a rule of functions, whose bodies take the loads of the slots."""

    def named(body):
        def function(slots):
            return body(job.actions.table(slots) @ job.weights)

        function.__name__ = name
        return function

    return Rule(name, list(map(named, bodies)), "function", **more)


def _limited(job, name, measure, bodies, unit, **more):
    """Keep a measure of the loads within a limit, which ``bodies`` is given."""
    limit = job.limit(measure(job.anchor.load).max())
    more |= {"unit": unit, "excess": lambda s: measure(s.load) - limit}
    return _functions(job, name, bodies(limit), **more)


def window(job, random, unit):
    def sums(load):
        return load[..., :-2] + load[..., 1:-1] + load[..., 2:]

    def bodies(limit):
        return [lambda load: [unit * (load[:-2] + load[1:-1] + load[2:]) <= unit * limit]]

    return _limited(job, "window", sums, bodies, unit)


def ramp(job, random, unit):
    def bodies(limit):
        return [lambda load: [cp.abs(cp.diff(unit * load)) <= unit * limit]]

    return _limited(job, "ramp", lambda load: np.abs(np.diff(load)), bodies, unit)


def _levels(job):
    drain = np.round(2 * job.anchor.load.mean()) / 2
    return drain, lambda load: np.abs(np.cumsum(load - drain, axis=1))


def running_total(job, random, unit):
    drain, levels = _levels(job)

    def bodies(limit):
        return [lambda load: [cp.abs(cp.cumsum(unit * (load - drain))) <= unit * limit]]

    return _limited(job, "running_total", levels, bodies, unit)


def tank(job, random, unit):
    drain, levels = _levels(job)
    by_attribute = random.random() < 0.5

    def bodies(limit):
        def body(load):
            is_bounded, room = by_attribute and limit >= 0, unit * limit
            level = cp.Variable(job.count + 1, bounds=[-room, room] if is_bounded else None)
            balance = [level[0] == 0, level[1:] == level[:-1] + unit * (load - drain)]
            return balance + [level <= room, level >= -room] * (not is_bounded)

        return [body]

    return _limited(job, "tank", levels, bodies, unit, has_variables=True)


def shared_tank(job, random, unit):
    """One function has the balance, and another the capacity."""
    (drain, levels), level = _levels(job), cp.Variable(job.count)

    def bodies(limit):
        return [
            lambda load: [level == cp.cumsum(unit * (load - drain))],
            lambda load: [cp.abs(level) <= unit * limit],
        ]

    return _limited(job, "shared_tank", levels, bodies, unit, has_variables=True)


def few_changes(job, random, unit):
    """Boolean variables mark the changes, and a second function counts them."""
    changes, reach = cp.Variable(job.count - 1, boolean=True), unit * np.ptp(job.loads)

    def bodies(limit):
        return [
            lambda load: [cp.abs(cp.diff(unit * load)) <= reach * changes],
            lambda load: [cp.sum(changes) <= limit],
        ]

    def count(load):
        return (np.diff(load) != 0).sum(axis=1)

    return _limited(job, "few_changes", count, bodies, unit, has_variables=True)


def batches(job, random, unit):
    """The total load is whole batches and a fixed rest. A variable may be only partly integer."""
    size, is_partly = int(random.integers(2, 5)), random.random() < 0.5
    rest = job.anchor.load.sum() % size

    def body(load):
        own = cp.Variable(2, integer=[(0,)] if is_partly else True)
        total = unit * cp.sum(load) == unit * (size * own[0] + rest)
        return [total, own[1] == (cp.sum(load) / 7 if is_partly else 0)]

    def excess(s):
        return (s.load.sum(axis=1) - rest) % size

    return _functions(job, "batches", [body], excess=excess, has_variables=True)


def either_end(job, random, unit):
    """A boolean variable chooses which end of the schedule keeps a limit."""

    def bodies(limit):
        def body(load):
            first, room = cp.Variable(boolean=True), 2 * np.ptp(job.loads) + 1
            return [
                unit * cp.sum(load[:2]) <= unit * (limit + room * (1 - first)),
                unit * cp.sum(load[-2:]) <= unit * (limit + room * first),
            ]

        return [body]

    def lesser(load):
        return np.minimum(load[:, :2].sum(axis=1), load[:, -2:].sum(axis=1))

    return _limited(job, "either_end", lesser, bodies, unit, has_variables=True)


def finite_set(job, random, unit):
    values = np.unique([*job.anchor.load[0, :2], job.loads.max() + 1])

    def body(load):
        with warnings.catch_warnings():  # CVXPY warns of its own call to `flatten`.
            warnings.simplefilter("ignore", FutureWarning)
            return [cp.FiniteSet(unit * load[:2], unit * values)]

    return _functions(
        job,
        "finite_set",
        [body],
        excess=lambda s: ~np.isin(s.load[:, :2], values),
        has_variables=True,
    )


def peak(job, random, unit):
    top, base = job.variable("peak"), random.integers(0, 3, job.count)
    return _functions(
        job,
        "peak",
        [lambda load: [unit * (base + load) <= unit * top]],
        needs={"peak": lambda s: (base + s.load).max(axis=1)},
        has_variables=True,
    )


def whole_peak(job, random, unit):
    """An integer variable in two functions links the loads to the problem's peak."""
    top, trucks = job.variable("peak"), cp.Variable(integer=True)
    return _functions(
        job,
        "whole_peak",
        [
            lambda load: [unit * load <= 2 * unit * trucks],
            lambda load: [2 * unit * trucks <= unit * top],
        ],
        needs={"peak": lambda s: 2 * np.ceil(s.load.max(axis=1) / 2)},
        has_variables=True,
    )


def slack(job, random, unit):
    short, need = job.variable("short", job.count), random.choice(job.loads, job.count)
    return _functions(
        job,
        "slack",
        [lambda load: [unit * (load + short) >= unit * need]],
        needs={"short": lambda s: need - s.load},
        has_variables=True,
    )


FUNCTIONS = [
    window,
    ramp,
    running_total,
    tank,
    shared_tank,
    few_changes,
    batches,
    either_end,
    finite_set,
    peak,
    peak,
    whole_peak,
    slack,
]


# Constraints that hold in every slot


def _in_a_slot(name, constraints, **more):
    return Rule(name, [constraint.set_label(name) for constraint in constraints], "slot", **more)


def _ceilings(job, random, values):
    """Return limits that the anchor's values mostly keep: one a slot, or else one for all."""
    if not job.has_signals:
        return job.limit(values.max(axis=0))
    return job.limit(values + random.choice([0, 1, 4], values.shape))


def ceiling(job, random, unit):
    gain = job.draw(lambda size: random.integers(1, 3, size))
    limit = _ceilings(job, random, gain * job.anchor.load[0])
    rule = job.data(unit * gain) * job.load <= job.data(unit * limit)
    return _in_a_slot("ceiling", [rule], excess=lambda s: gain * s.load - limit, unit=unit)


def demand(job, random, unit):
    need = -_ceilings(job, random, -job.anchor.load[0])
    rule = unit * job.load >= job.data(unit * need)
    return _in_a_slot("demand", [rule], excess=lambda s: need - s.load, unit=unit)


def each_entry(job, random, unit):
    limits = _ceilings(job, random, job.anchor.points[0])
    rule = unit * job.actions.flat <= job.data(unit * limits)
    return _in_a_slot("each_entry", [rule], excess=lambda s: s.points - limits, unit=unit)


def fixed(job, random, unit):
    """An equality fixes the load in some slots, or without signals in all."""
    is_fixed = job.draw(lambda size: random.random(size) < 0.3) | (not job.has_signals)
    level = is_fixed * job.anchor.load[0, slice(None) if job.has_signals else 0]
    rule = job.data(unit * is_fixed) * job.load == job.data(unit * level)
    return _in_a_slot("fixed", [rule], excess=lambda s: abs(is_fixed * s.load - level), unit=unit)


def near(job, random, unit):
    target = job.draw(lambda size: random.choice(job.loads, size))
    limit = job.limit(np.abs(job.anchor.load - target).max())
    rule = cp.abs(unit * job.load - job.data(unit * target)) <= unit * limit
    return _in_a_slot("near", [rule], excess=lambda s: abs(s.load - target) - limit, unit=unit)


def slot_peak(job, random, unit):
    top, base = job.variable("peak"), job.draw(lambda size: random.integers(0, 4, size))
    return _in_a_slot(
        "slot_peak",
        [job.data(unit * base) + unit * job.load <= unit * top],
        needs={"peak": lambda s: (base + s.load).max(axis=1)},
        has_variables=True,
    )


def band(job, random, unit):
    """A variable that is only in rules has one value for all slots."""
    low, base = cp.Variable(), job.draw(lambda size: random.integers(0, 2, size))
    total, width = job.data(unit * base) + unit * job.load, np.ptp(base + job.anchor.load)
    width = job.limit(width)
    return _in_a_slot(
        "band",
        [low <= total, total <= low + unit * width],
        excess=lambda s: np.ptp(base + s.load, axis=1) - width,
        has_variables=True,
    )


SLOT_RULES = [ceiling, demand, each_entry, fixed, near, slot_peak, slot_peak, band]
