"""Seeded planning problems, each written twice: with cvxtao, and as plain CVXPY on all the slots.

The plain model is both the baseline and the check of a plan. Each objective is a total to minimise.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxtao as tao


@dataclass
class Twice:
    """``variables`` has the slots of each decision. ``helpers`` pairs a variable with its floor."""

    problem: tao.Problem
    slots: int
    variables: dict
    cost: cp.Expression
    rows: list
    helpers: list = field(default_factory=list)
    hard: list | None = None

    def by_hand(self, seconds: float) -> tuple[float, bool]:
        """Return what HiGHS reaches on the plain model, and whether it is proved."""
        floors = [variable >= floor for variable, floor in self.helpers]
        plain = cp.Problem(cp.Minimize(self.cost), self.rows + floors)
        try:
            plain.solve(cp.HIGHS, time_limit=seconds, mip_rel_gap=1e-6)
        except cp.SolverError:
            return np.inf, False
        found = {decision: variable.value for decision, variable in self.variables.items()}
        is_found = all(value is not None for value in found.values())
        return self.total(found) if is_found else np.inf, plain.status == cp.OPTIMAL

    def total(self, schedule) -> float:
        """Return the plain model's cost of a schedule, or infinity if that breaks a row."""
        for decision, variable in self.variables.items():
            variable.value = variable.project(np.reshape(schedule[decision], variable.shape))
        for variable, floor in self.helpers:
            variable.value = np.maximum(floor.value, 0)
        is_kept = all(np.max(row.violation()) <= 1e-4 for row in self.rows)
        return float(self.cost.value) if is_kept else np.inf


def _window(slots: int, length: int) -> sp.csr_array:
    return sum(sp.eye_array(slots, k=-lag, format="csr") for lag in range(length))


def _runs(on: cp.Variable, min_on: int, min_off: int) -> tuple[cp.Variable, list, list]:
    """Return the starts, their rows and their floor, for switches that have long been off."""
    starts, slots = cp.Variable(on.shape, nonneg=True), on.shape[0]
    change = on - sp.eye_array(slots, k=-1, format="csr") @ on
    stops = starts - change
    rows = [_window(slots, min_on) @ starts <= on, _window(slots, min_off) @ stops <= 1 - on]
    return starts, rows, [(starts, change)]


def _spread(values):
    return cp.max(values) - cp.min(values)


def ward(nurses: int, seed: int = 7, *, is_soft: bool = False) -> Twice:
    """Four weeks of early, late and night shifts, with wishes, and even weekends and nights.

    A soft ward also pays for each weekend with one day worked, and for each lone working day.
    """
    random, days = np.random.default_rng(seed), 28
    weekend, sunday = (1.0 * (np.arange(days) % 7 >= first) for first in (5, 6))
    need = np.round(nurses * np.where(weekend[:, None], [0.17, 0.15, 0.1], [0.27, 0.2, 0.1]))
    here, senior = np.ones((days, nurses)), 1.0 * (np.arange(nurses) % 3 == 0)
    for nurse in random.choice(nurses, nurses // 4, replace=False):
        first = random.integers(days - 5)
        here[first : first + 5, nurse] = 0
    wish = (random.random((days, nurses, 3)) < 0.15) * random.integers(1, 4, (days, nurses, 3))

    allowed = tao.Signal(here[:, :, None], name="here")
    x = tao.Decision(tao.sets.Assignment((nurses, 3), column_capacity=nurses, allowed=allowed))
    on, before = cp.sum(x, axis=1), tao.previous(x)
    mean = cp.sum(tao.average(cp.multiply(tao.Signal(wish), x)))
    mean += 20 * _spread(tao.average(tao.Signal(weekend) * on)) + 10 * _spread(x[:, 2])
    rules = [
        cp.sum(x, axis=0) == tao.Signal(need, name="need"),
        senior @ x >= 1,
        before[:, 2] + x[:, 0] + x[:, 1] <= 1,
        before[:, 1] + x[:, 0] <= 1,
        tao.Runs(on, max_on=5, min_off=2),
    ]
    if is_soft:
        last = tao.previous(on, start="unknown")
        split = tao.Signal(sunday, nonneg=True) * cp.abs(on - last)
        lone = cp.pos(last - tao.previous(last, start="unknown") - on)
        mean += cp.sum(tao.average(5 * split + 3 * lone))
    problem = tao.Problem(cp.Minimize(mean), [days * on <= 19], rules=rules)

    shifts = cp.Variable((days, nurses * 3), boolean=True)
    early, late, night = (shifts[:, k::3] for k in range(3))
    works = early + late + night
    cost = cp.sum(cp.multiply(wish.reshape(days, -1), shifts))
    cost += 20 * _spread(weekend @ works) + 10 * _spread(cp.sum(night, axis=0))
    if is_soft:
        cost += 5 * cp.sum(cp.abs(works[6::7] - works[5::7]))
        cost += 3 * cp.sum(cp.pos(works[1:-1] - works[:-2] - works[2:]))
    rows = [
        night[:-1] + early[1:] + late[1:] <= 1,
        late[:-1] + early[1:] <= 1,
        *(cp.sum(own, axis=1) == need[:, k] for k, own in enumerate((early, late, night))),
        *(own @ senior >= 1 for own in (early, late, night)),
        works <= here,
        cp.sum(works, axis=0) <= 19,
        _window(days, 6)[5:] @ works <= 5,
        works[:-2] - works[1:-1] + works[2:] <= 1,
    ]
    return Twice(problem, days, {x: shifts}, cost, rows)


def rota(seed: int) -> Twice:
    """A shop's days on and off, with costs of preference, short staffing and uneven loads."""
    random, people, days = np.random.default_rng(seed), 12 + 9 * seed, 28 + 7 * (seed % 3)
    need = np.round(people * random.uniform(0.45, 0.7, days))
    dislike = random.integers(0, 10, (days, people))
    on = tao.Decision(tao.sets.Binary(people))
    mean = tao.average(tao.Signal(dislike) @ on + 30 * cp.pos(tao.Signal(need) - cp.sum(on)))
    rule = tao.Runs(on, min_on=2, min_off=2, max_on=5, before=-2)
    problem = tao.Problem(cp.Minimize(mean + 15 * _spread(on)), rules=rule)
    works = cp.Variable((days, people), boolean=True)
    _, rows, helpers = _runs(works, 2, 2)
    cost = cp.sum(cp.multiply(dislike, works)) + 30 * cp.sum(cp.pos(need - cp.sum(works, axis=1)))
    cost += 15 * _spread(cp.sum(works, axis=0))
    return Twice(problem, days, {on: works}, cost, [*rows, _window(days, 6) @ works <= 5], helpers)


def machines(seed: int) -> Twice:
    """Machines that must each run for a share of the time, under one cap on their power."""
    random, count, slots = np.random.default_rng(seed), 6 + 5 * seed, 96
    kw, duty = random.integers(3, 20, count), random.uniform(0.2, 0.45, count)
    price = 10 + 4 * np.sin(np.arange(slots) * np.pi / 24) + random.normal(0, 1.5, slots)
    cap = round(0.45 * kw.sum())
    on = tao.Decision(tao.sets.Binary(count))
    rules = [kw @ on <= cap, tao.Runs(on, min_on=4, min_off=2, start_cost=40, before=-2)]
    mean = tao.average(tao.Signal(price) * (kw @ on))
    problem = tao.Problem(cp.Minimize(mean), [on >= duty], rules=rules)
    runs = cp.Variable((slots, count), boolean=True)
    starts, rows, helpers = _runs(runs, 4, 2)
    rows += [runs @ kw <= cap, cp.sum(runs, axis=0) >= slots * duty]
    return Twice(problem, slots, {on: runs}, price @ runs @ kw + 40 * cp.sum(starts), rows, helpers)


def generators(seed: int) -> Twice:
    """Generators with least outputs, ramps and costs of starting, which meet a demand."""
    random, count, slots = np.random.default_rng(seed), 10 + 10 * seed, 48
    most = random.uniform(40, 300, count)
    fuel, idle = random.uniform(15, 45, count), most * random.uniform(2, 6, count)
    start = most * random.uniform(10, 40, count)
    shape = 0.55 + 0.25 * np.sin(np.arange(slots) * np.pi / 12) + random.normal(0, 0.02, slots)
    demand = most.sum() * shape
    on, power = tao.Decision(tao.sets.Binary(count)), tao.Decision(tao.sets.Box(0, most))
    rules = [
        power <= cp.multiply(most, on),
        power >= cp.multiply(0.4 * most, on),
        cp.sum(power) == tao.Signal(demand),
        cp.abs(power - tao.previous(power, start="unknown")) <= 0.5 * most,
        tao.Runs(on, min_on=4, min_off=3, start_cost=start, before=-3),
    ]
    problem = tao.Problem(cp.Minimize(fuel @ power + idle @ on), rules=rules)
    runs, output = cp.Variable((slots, count), boolean=True), cp.Variable((slots, count))
    starts, rows, helpers = _runs(runs, 4, 3)
    limits, change = cp.multiply(most[None], runs), cp.diff(output, axis=0)
    rows += [output <= limits, output >= 0.4 * limits, cp.sum(output, axis=1) == demand]
    rows += [change <= 0.5 * most[None], change >= -0.5 * most[None]]
    cost = cp.sum(output @ fuel + runs @ idle + starts @ start)
    return Twice(problem, slots, {on: runs, power: output}, cost, rows, helpers)


def balancing(seed: int) -> Twice:
    """Each slot's job goes to one server, whose speeds differ. The busiest server counts."""
    random, servers, slots = np.random.default_rng(seed), 4 + 3 * seed, 200 * (1 + seed) ** 2
    work = random.lognormal(0, 0.8, (slots, 1)) * random.uniform(1, 2, servers)
    work = work * random.choice([1, 1, 1.5], (slots, servers))
    goes = tao.Decision(tao.sets.OneHot(servers))
    problem = tao.Problem(cp.Minimize(cp.max(tao.average(cp.multiply(tao.Signal(work), goes)))))
    chosen = cp.Variable((slots, servers), boolean=True)
    cost = cp.max(cp.sum(cp.multiply(work, chosen), axis=0))
    return Twice(problem, slots, {goes: chosen}, cost, [cp.sum(chosen, axis=1) == 1], hard=[])


def budgets(seed: int) -> Twice:
    """One bidder or none wins each slot, within budgets. Even seeds value just what is paid."""
    random, bidders, slots = np.random.default_rng(seed), 3 + 2 * seed, 300 * (1 + seed) ** 2
    bids = np.c_[random.lognormal(0, 0.7, (slots, bidders)), np.zeros(slots)]
    value = bids * (random.uniform(0.5, 1.5, bids.shape) if seed % 2 else 1)
    limits = random.uniform(0.3, 1.2, bidders) / bidders
    wins = tao.Decision(tao.sets.OneHot(bidders + 1))
    within = tao.average(cp.multiply(tao.Signal(bids), wins))[:-1] <= limits
    problem = tao.Problem(cp.Minimize(-tao.average(tao.Signal(value) @ wins)), [within])
    won = cp.Variable(bids.shape, boolean=True)
    rows = [cp.sum(won, axis=1) == 1, cp.sum(cp.multiply(bids, won), axis=0)[:-1] <= slots * limits]
    return Twice(problem, slots, {wins: won}, -cp.sum(cp.multiply(value, won)), rows, hard=[within])


SHAPES = {shape.__name__: shape for shape in (rota, machines, generators, balancing, budgets)}
