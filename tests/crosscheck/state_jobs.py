"""Seeded random jobs with states, so small that NumPy can simulate every schedule.

A *formula* is a function of ``m``, and is written once. Given `Symbols` it returns an expression of
one slot for cvxtao, and given `Numbers` its values in many schedules. Both are at unit scale.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxtao as tao
from cvxtao import sets
from tests.crosscheck import rule_kinds
from tests.crosscheck.action_sets import Actions
from tests.crosscheck.rule_kinds import Rule
from tests.crosscheck.ruled_jobs import Outcomes, Row, RuledJob, given

MOST_SCHEDULES, MOST_SLOTS = 10_000, 10
#: The name of every breach of an atom's domain.
DOMAIN = "the domain"
GRIDS = [[0, 1], [0, 2], [-1, 0, 1], [-2, 0, 1], [0, 1, 3], [-1, 0, 1, 2]]


@dataclass(eq=False)
class Bank:
    """A decision that drives ``width`` units. ``members @ mix`` are their drives."""

    name: str
    decision: tao.Decision
    drive: cp.Expression
    members: np.ndarray
    mix: np.ndarray
    size: float = 1.0
    allowed: np.ndarray | None = None
    first: int = 0

    @property
    def width(self):
        return self.mix.shape[1]


@dataclass(eq=False)
class Store:
    """A state. Its next value is ``step(m, level, *inputs)``, where the inputs are formulas."""

    name: str
    bank: Bank
    step: Callable
    inputs: list
    start: np.ndarray
    unit: float
    state: tao.State | None = None


def squeezed(values):
    """Drop a last axis of one entry, which stands for a scalar."""
    return values[..., 0] if values.shape[-1] == 1 else values


def cleaned(values):
    """Make 0 of what only rounding keeps from it. A limit of 1e-16 would be taken at its word."""
    return values * (np.abs(values) > 1e-13)


class Symbols:
    """Makes a formula an expression of one slot."""

    pos, neg, abs, square, log, sqrt, exp = map(
        staticmethod, (cp.pos, cp.neg, cp.abs, cp.square, cp.log, cp.sqrt, cp.exp)
    )
    minimum, maximum, times = map(staticmethod, (cp.minimum, cp.maximum, cp.multiply))

    def drive(self, bank):
        return bank.drive

    def level(self, store):
        return store.state / store.unit

    def next(self, store):
        return store.state.next / store.unit

    def data(self, values):
        """``values`` has an axis of entries, after one of slots if it is a signal."""
        if values.ndim == 1:
            return cp.Constant(squeezed(values))
        return tao.Signal(squeezed(values), nonneg=bool((values >= 0).all()))

    def previous(self, value, start):
        return tao.previous(value, start)

    def total(self, value):
        return cp.sum(value) if value.shape else value

    def known(self, value):
        return value


class Numbers:
    """Simulates schedules. Values have the axes schedule, slot and entry. NaN is unknown."""

    abs, square, exp = np.abs, np.square, np.exp
    minimum, maximum, times = np.minimum, np.maximum, np.multiply

    def __init__(self, points, cyclic, on=None):
        self.points, self.cyclic, self.on, self.load = points, cyclic, on, points.sum(axis=2)
        self.outside, self._paths = np.zeros(self.load.shape, bool), {}

    def pos(self, value):
        return np.maximum(value, 0)

    def neg(self, value):
        return np.maximum(-value, 0)

    def log(self, value):
        return np.log(self._within_domain(value))

    def sqrt(self, value):
        return np.sqrt(self._within_domain(value))

    def _within_domain(self, value):
        if (value < 0).any():
            self.outside |= (value < 0).any(axis=2)
        return np.abs(value)

    def drive(self, bank):
        return self.points[..., bank.first : bank.first + len(bank.mix)] @ bank.mix

    def path(self, store):
        """Return a state before each slot, and after the last."""
        if store not in self._paths:
            inputs = [formula(self) for formula in store.inputs]
            path = [np.tile(store.start, (len(self.points), 1))]
            for slot in range(self.points.shape[1]):
                path.append(store.step(self, path[-1], *(each[:, slot] for each in inputs)))
            self._paths[store] = np.stack(path, axis=1)
        return self._paths[store]

    def level(self, store):
        return self.path(store)[:, :-1]

    def next(self, store):
        return self.path(store)[:, 1:]

    def data(self, values):
        return np.broadcast_to(values, (*self.load.shape, values.shape[-1]))

    def previous(self, value, start):
        earlier = np.roll(value, 1, axis=1).astype(float)
        if not self.cyclic:
            earlier[:, 0] = np.nan if start == "unknown" else start
        return earlier

    def total(self, value):
        return value.sum(axis=2, keepdims=True)

    def known(self, value):
        return np.nan_to_num(value)


SYMBOLS = Symbols()

#: By name: a state's next value, from its level ``s``, its drive ``u`` and an outflow ``d``.
DYNAMICS = {
    "lattice": lambda m, s, u, d: s + u - d,
    "off_lattice": lambda m, s, u, d: s + 0.7310585 * u - d,
    "leak": lambda m, s, u, d: 0.83 * s + u - d,
    "halving": lambda m, s, u, d: 0.5 * s + u - d,
    "negative_slope": lambda m, s, u, d: -0.6 * s + u - d,
    "mirror": lambda m, s, u, d: u - d - s,
    "efficiencies": lambda m, s, u, d: s + 0.9 * m.pos(u - d) - m.neg(u - d) / 0.9,
    "leaky_battery": lambda m, s, u, d: 0.97 * s + 0.95 * m.pos(u) - m.neg(u) / 0.95 - d,
    "spill": lambda m, s, u, d: m.minimum(s + u - d, 2),
    "backlog": lambda m, s, u, d: m.maximum(s - u, 0) + d,
    "clipped": lambda m, s, u, d: m.minimum(m.maximum(0.9 * s + u - d, -1), 1.5),
    "reset": lambda m, s, u, d: m.times(s, 1 - m.minimum(m.abs(u), 1)) + 1,
    "product": lambda m, s, u, d: 0.7 * s - 0.25 * m.times(s, u) + u - d,
    "root": lambda m, s, u, d: s - 0.5 * m.sqrt(m.square(s) + 1) + u - d + 0.5,
    "bell": lambda m, s, u, d: 0.5 * s + m.exp(-m.square(s)) + u - d,
}
#: Atoms of one argument. The first five are convex.
CURVES = {
    "pos": lambda m, e: m.pos(e),
    "abs": lambda m, e: m.abs(e),
    "kink": lambda m, e: m.maximum(2 * e, -e - 1),
    "square": lambda m, e: m.square(e) / 4,
    "square_pos": lambda m, e: m.square(m.pos(e)) / 2,
    "minus_abs": lambda m, e: -m.abs(e),
    "ramp": lambda m, e: m.minimum(m.pos(e), 1),
    "log": lambda m, e: m.log(m.abs(e) + 1),
    "bell": lambda m, e: m.exp(-m.square(e)),
}
OUTER = {
    "linear": lambda m, e: e,
    "pos": CURVES["pos"],
    "square_pos": CURVES["square_pos"],
    "abs": CURVES["abs"],
    "square": CURVES["square"],
}


class Mean(NamedTuple):
    """``outer(average(formula) - centre)``. A ``bare`` state stands for its own average."""

    name: str
    formula: Callable
    unit: float
    outer: str = "linear"
    centre: float = 0.0
    bare: bool = False

    def expression(self):
        inner = self.unit * SYMBOLS.total(self.formula(SYMBOLS))
        mean = (inner if self.bare else tao.average(inner)) / self.unit
        return OUTER[self.outer](SYMBOLS, mean - self.centre)

    def values(self, m):
        return OUTER[self.outer](m, self.formula(m).sum(axis=2).mean(axis=1) - self.centre)


@dataclass
class MeanRow(Row):
    """A constraint whose ``use`` is a `Mean`."""

    def excess(self, points):
        return self.excess_in(Numbers(points, False))

    def excess_in(self, m):
        over = self.use.values(m) - self.limit
        return {"<=": over, ">=": -over, "==": np.abs(over)}[self.sense]


class StateJob(RuledJob):
    """All its rules are the problem's. Limits are drawn near an anchor schedule, as for its parent.

    A job is drawn again if a schedule misses a limit by so little that a tolerance may excuse it.
    """

    def __init__(self, seed):
        self.seed, self.added = seed, []
        for attempt in itertools.count():
            self._draw_job(np.random.default_rng([seed, 13, attempt]))
            if not any(self._is_borderline(cyclic) for cyclic in {False, self.is_cyclic}):
                break
        self._row_units = [self._unit() for _ in self.rows]
        self.renew()

    def __str__(self):
        flags = ", signals" * int(self.has_signals) + ", cyclic" * self.is_cyclic
        return (
            f"{self.seed}: {[bank.name for bank in self.banks]}, {self.count} slots{flags}, "
            f"{[store.name for store in self.stores]}, cost {[m.name for _, m in self.costs]}, "
            f"rows {[f'{row.use.name} {row.sense}' for row in self.rows]}, "
            f"rules {[rule.options or rule.name for rule in self.own[1:]]}, "
            f"units {' '.join(f'{unit:g}' for unit in self.units)}"
        )

    def _draw_job(self, random):
        self._random, self._odds_of_a_unit = random, random.choice([0.0, 0.3, 0.8])
        self.units, self.shared, self.stores, self.rows, self._of_all = [], {}, [], [], {}
        self.has_signals = bool(random.random() < 0.7)
        self.is_cyclic = bool(random.random() < (0.2 if self.has_signals else 0.4))
        self.sign, self.scale = random.choice([1.0, -1.0]), self._unit()
        self.own = [Rule(DOMAIN, [], "function", self._outside, has_variables=True)]
        plain, solved = (
            [self._ramp, self._ceiling, self._feeder],
            [self._peak, self._window, self._reserve],
        )
        kinds = random.choice(
            plain + solved,
            random.choice(3, p=[0.4, 0.4, 0.2]),
            False,
            [0.2, 0.2, 0.25, 0.2, 0.08, 0.07],
        )
        # A solver chooses among the schedules of a job with a peak or a function, which takes long.
        is_small = random.random() < (0.97 if set(kinds) & set(solved) else 0.6)
        self._choose_actions(random, 300 if is_small else MOST_SCHEDULES)
        self._choose_anchor(random)
        for bank in self.banks:
            for _ in range(random.choice(3, p=[0.15, 0.65, 0.2])):
                self._add_store(random, bank)
        self.anchor = self.schedules(self._anchor, self.is_cyclic)
        for kind in kinds:
            kind(random, self._unit())
        self._choose_objective(random)
        for _ in range(random.choice(3, p=[0.45, 0.4, 0.15])):
            self._add_row(random)

    def limit(self, reached):
        return cleaned(super().limit(reached))

    def _pick(self, options):
        return list(options)[self._random.integers(len(options))]

    def _table(self, sample, width):
        """Return data with so many entries, and with a row for each slot if there are signals."""
        return self.draw(lambda size: 1.0 * sample((size, width)))

    # Actions

    def _bank(self, random, name, most):
        """Return a decision for at most so many units. It may use signals of `MOST_SLOTS` rows."""
        kinds = ["grid", "grid", "binary", "one_hot"] + ["cardinality", "entries"] * (most > 1)
        kind, size, allowed = self._pick(kinds), 1.0, None
        width = int(random.integers(1, min(most, 2) + 1))
        shape, mix = (width,) * (width > 1), np.eye(width)
        if kind in ("grid", "binary"):
            levels = self._pick(GRIDS[: 6 if width == 1 else 4]) if kind == "grid" else [0, 1]
            members, size = itertools.product(levels, repeat=width), self._unit()
            size = size if kind == "grid" else 1.0
            offer = sets.Grid(size * np.array(levels), shape)
            offer = offer if kind == "grid" else sets.Binary(shape)
        elif kind == "cardinality":
            width = int(random.integers(2, most + 1))
            least, top = int(random.random() < 0.3), int(random.integers(1, width))
            members = [p for p in itertools.product((0, 1), repeat=width) if least <= sum(p) <= top]
            offer, mix = sets.Cardinality(width, at_least=least, at_most=top), np.eye(width)
        else:
            shape = (*shape, 3) if kind == "one_hot" else (most,)
            rows = itertools.product(np.eye(shape[-1]), repeat=int(np.prod(shape[:-1])))
            members, levels = [np.concatenate(row) for row in rows], self._pick(GRIDS[2:5])
            mix = np.kron(mix, np.c_[levels]) if kind == "one_hot" else np.eye(most)
            offer = sets.OneHot(shape)
            if self.has_signals and random.random() < 0.5:
                absent = random.integers(0, 8, (MOST_SLOTS, *shape[:-1], 1))
                allowed = absent != np.arange(shape[-1])

        def finish(count):
            own = (
                offer
                if allowed is None
                else sets.OneHot(shape, allowed=tao.Signal(allowed[:count]))
            )
            x = tao.Decision(own, name=name)
            drive = x @ np.array(levels) if kind == "one_hot" else x / size
            offered = np.ones((count, len(members)), bool)
            if allowed is not None:
                offered = ~allowed[:count].reshape(count, -1) @ members.T == 0
            return Bank(f"{kind} {x.shape}", x, drive, members, mix, size, offered)

        members = np.array(list(members), float)
        return finish, len(members), mix.shape[1]

    def _choose_actions(self, random, schedules):
        left, drafts, choices = self._pick([1, 1, 2, 2, 3]), [], 1
        while left:
            finish, members, width = self._bank(random, f"x{len(drafts)}", left)
            if drafts and choices * members > 18:
                break
            drafts, choices, left = [*drafts, finish], choices * members, left - width
        most = np.clip(int(np.log(schedules) / np.log(choices) + 1e-9), 3, MOST_SLOTS)
        self.count = int(random.integers(max(3, most - 2), most + 1))
        self.banks = banks = [finish(self.count) for finish in drafts]
        for before, bank in itertools.pairwise(banks):
            bank.first = before.first + len(before.mix)
        picks = np.indices([len(bank.members) for bank in banks]).reshape(len(banks), -1)
        pairs = list(zip(banks, picks, strict=True))
        members = np.hstack([bank.members[own] for bank, own in pairs])
        allowed = np.all([bank.allowed[:, own] for bank, own in pairs], axis=0)
        switched = self._pick(banks)
        entries = members[:, switched.first : switched.first + len(switched.mix)]
        switch = switched.decision / (switched.size * entries.max())
        self._may_run = set(entries.ravel()) == {0, entries.max()}
        if switch.ndim == 2:
            switch, entries = switch[:, 0], entries[:, ::3]
        self.actions = Actions(
            [bank.decision for bank in banks],
            switch,
            members,
            entries,
            np.concatenate([np.full(len(bank.mix), bank.size) for bank in banks]),
            None if allowed.all() else allowed,
        )
        self.loads = members.sum(axis=1)
        self.every = self.choices_of_length(self.count)

    def _choose_anchor(self, random):
        kept = self.every
        if self._may_run and random.random() < 0.35:
            self.own.append(rule := rule_kinds.runs(self, random, may_be_unknown=True))
            is_kept = ~rule.is_broken(self.schedules(kept, self.is_cyclic))
            kept = kept[is_kept] if is_kept.any() else kept
        self._anchor = self._pick(kept)

    # States

    def _add_store(self, random, bank):
        kind = self._pick([*DYNAMICS, "lattice", "lattice", "leak"])
        outflow = self._table(lambda size: random.integers(0, 3, size) / 2, bank.width)
        earlier, source = [s for s in self.stores if s.bank is bank], random.random()
        if earlier:
            read = self._pick(["level", "next"])
            drive = lambda m: getattr(m, read)(earlier[0]) / 2 + (source < 0.5) * m.drive(bank)  # noqa: E731
        elif source < 0.1:
            drive = lambda m: m.previous(m.drive(bank), 1)  # noqa: E731
        else:
            drive = lambda m: m.drive(bank)  # noqa: E731
        start = 1.0 * random.integers(0, 3, bank.width)
        name, inputs = f"{kind}{len(self.stores)}", [drive, lambda m: m.data(outflow)]
        store = Store(name, bank, DYNAMICS[kind], inputs, start, self._unit())
        if self.is_cyclic or not self.has_signals:
            self._close_the_cycle(store, outflow)
            store.start, outflow[:] = cleaned(store.start), cleaned(outflow)
        self.stores.append(store)
        self._declare(random, store)

    def _close_the_cycle(self, store, outflow):
        """Move the start, or else the outflow, until the anchor ends where it starts."""
        is_sum = store.name.startswith(("lattice", "off_lattice", "efficiencies", "mirror"))
        for _ in range(150):
            drift = self.schedules(self._anchor, True).path(store)[0, -1] - store.start
            if np.abs(drift).max() < 1e-14:
                return
            if store.name.startswith("mirror") and self.count % 2:
                store.start = store.start + drift / 2
            elif not is_sum:
                store.start = np.clip(store.start + drift, -8, 8)
            elif self.has_signals:
                outflow[-1] += drift
            elif not store.name.startswith("mirror"):
                outflow += drift / self.count

    def _declare(self, random, store):
        path, unit = self.schedules(self._anchor, self.is_cyclic).path(store)[0], store.unit
        limits, options = {}, {}
        for word, side in (("lower", -1), ("upper", 1)):
            reach = cleaned((side * path).max(axis=0) + random.choice([0, 0.5, 1]))
            if random.random() < 0.65:
                if self.has_signals and random.random() < 0.3:
                    reach = self.limit(side * path[1:] + random.choice([0, 1, 3], path[1:].shape))
                limits[f"{word} bound of"] = side, side * reach, slice(None)
                options[word] = SYMBOLS.data(unit * side * reach)
                options[word] = options[word].value if reach.ndim == 1 else options[word]
        ends = [None, None]
        for place, (word, side) in enumerate((("lower", -1), ("upper", 1))):
            if random.random() < 0.2:
                end = cleaned(path[-1] + side * random.choice([0, 0.5, 1]))
                limits[f"{word} end of"] = side, end, slice(-1, None)
                ends[place] = squeezed(unit * end)
        store.state = tao.State(
            squeezed(store.start).shape,
            start=squeezed(unit * store.start),
            end=tuple(ends),
            name=store.name,
            **options,
        )

        def excess(m, side, limit, slots):
            over = np.zeros(m.next(store).shape)
            over[:, slots] = side * (m.next(store) - limit)[:, slots]
            return squeezed(over)

        def drift(m):
            return np.abs(excess(m, 1, store.start, slice(-1, None))) * m.cyclic

        for words, (side, limit, slots) in limits.items():
            own = functools.partial(excess, side=side, limit=limit, slots=slots)
            self.own.append(Rule(f"{words} {store.name}", [], "slot", own, unit=unit))
        inputs = (formula(SYMBOLS) for formula in store.inputs)
        step = store.state.next == unit * store.step(SYMBOLS, SYMBOLS.level(store), *inputs)
        name = f"return of {store.name} to its start"
        self.own.append(Rule(name, [step], "slot", drift, unit=unit))

    # Formulas

    def _quantity(self, bank):
        """Return a name, and a formula with an entry for each of a bank's units."""
        stores = [store for store in self.stores if store.bank is bank]
        if not stores or self._random.random() < 0.35:
            return "drive", lambda m: m.drive(bank)
        store, read = self._pick(stores), self._pick(["level", "next"])
        return read, lambda m: getattr(m, read)(store)

    def _delayed(self, random, formula):
        """Return a formula one or two slots earlier."""
        starts = [self._pick([0, 1, -0.5, "unknown", "unknown"]) for _ in range(2)]
        starts = starts[: random.choice([1, 2], p=[0.7, 0.3])]
        return f"previous{starts}", lambda m: functools.reduce(m.previous, starts, formula(m))

    def _change(self, random, bank):
        name, now = self._quantity(bank)
        how, before = self._delayed(random, now)
        return f"{name} - {how}", lambda m: now(m) - before(m)

    def _argument(self, random, bank):
        """Return a name and an affine formula, which may be unknown in the first slots."""
        if random.random() < 0.35:
            return self._change(random, bank)
        name, own = self._quantity(bank)
        target = self._table(lambda size: random.integers(-1, 4, size) / 2, bank.width)
        how, aim = "data", lambda m: m.data(target)
        if self.has_signals and random.random() < 0.25:
            how, aim = self._delayed(random, aim)
        return f"{name} - {how}", lambda m: own(m) - aim(m)

    def _sum_of_units(self):
        names, parts = zip(*map(self._quantity, self.banks), strict=True)
        return "+".join(names), lambda m: sum(m.total(part(m)) for part in parts)

    def _term(self, random, kind):
        """Return a name, and a formula that is known in every slot."""
        bank, unit = self._pick(self.banks), self._unit()
        if kind in ("own", "earlier"):
            name, own = self._quantity(bank)
            if kind == "earlier":
                name, own = self._delayed(random, own)
            return name, lambda m: m.known(own(m))
        if kind == "product":
            name, own = self._quantity(bank)
            return f"{name} * drive", lambda m: m.times(own(m), m.drive(bank))
        if kind == "domain":  # Some schedules leave it, and none comes near its edge.
            (name, own), atom = self._quantity(bank), self._pick(["log", "sqrt"])
            edge = own(self.anchor).min() - random.uniform(0.2, 1.5)
            self._edges.append(lambda m: np.abs(own(m) - edge))
            return f"-{atom}({name})", lambda m: -getattr(m, atom)(own(m) - edge)
        if kind == "coupled":
            (name, total), curve = self._sum_of_units(), self._pick(list(CURVES)[:5])
            need = self._table(lambda size: random.integers(0, 4, size), 1)
            argument = lambda m: total(m) - m.data(need)  # noqa: E731
        else:
            (name, argument), curve = self._argument(random, bank), self._pick(CURVES)
        weight = self._table(lambda size: random.integers(1, 4, size) / 2, 1)
        is_weighted, unit = random.random() < 0.3, unit if curve in ("pos", "abs") else 1.0

        def formula(m):
            value = m.known(CURVES[curve](m, unit * argument(m)) / unit)
            return m.times(m.data(weight), value) if is_weighted else value

        return f"{'weighted ' * is_weighted}{curve}({name})", formula

    def _mean(self, random, kind=None):
        """Return a `Mean`, and whether it may be used only as a convex one."""
        kinds = ["own", "earlier", "product", "domain", "coupled", "curve"]
        kind = kind or random.choice(kinds, p=[0.2, 0.07, 0.08, 0.05, 0.2, 0.4])
        name, formula = self._term(random, kind)
        mean = Mean(name, formula, self._unit(), bare=kind == "own" and random.random() < 0.5)
        if random.random() < 0.2:
            outer = self._pick(list(OUTER)[1 : 3 if kind == "coupled" else 5])
            centre = np.round(mean.values(self.anchor)[0] + random.normal() / 2, 1)
            mean = mean._replace(name=f"{outer}[{name}]", outer=outer, centre=centre)
        return mean, kind == "coupled" or mean.outer != "linear"

    # Rules

    def _slot_rule(self, name, formula, unit):
        limit = self.limit(np.nan_to_num(formula(self.anchor), nan=-1).max())
        if name.startswith("bell"):  # Its tail passes a limit near 0 by less than any tolerance.
            limit = max(limit, 0.01)
        rule = (unit * formula(SYMBOLS) <= unit * limit).set_label(name)
        excess = lambda m: squeezed(m.known(formula(m) - limit))  # noqa: E731
        self.own.append(Rule(name, [rule], "slot", excess, unit=unit))

    def _ramp(self, random, unit):
        name, change = self._change(random, self._pick(self.banks))
        curve = self._pick([OUTER["linear"], CURVES["abs"]])
        self._slot_rule(f"ramp of {name}", lambda m: curve(m, change(m)), unit)

    def _ceiling(self, random, unit):
        name, argument = self._argument(random, self._pick(self.banks))
        curve = self._pick(CURVES)
        self._slot_rule(f"{curve}({name})", lambda m: CURVES[curve](m, argument(m)), unit)

    def _feeder(self, random, unit):
        (name, total), side = self._sum_of_units(), random.choice([1, 1, -1])
        base = self._table(lambda size: random.integers(0, 2, size), 1)
        self._slot_rule(f"feeder of {name}", lambda m: side * total(m) + m.data(base), unit)

    def _peak(self, random, unit):
        (_, total), top = self._sum_of_units(), self.variable("peak")
        base = self._table(lambda size: random.integers(0, 3, size), 1)
        rule = (unit * (total(SYMBOLS) + SYMBOLS.data(base)) <= unit * top).set_label("peak")
        needs = {"peak": lambda m: (total(m) + base).max(axis=(1, 2))}
        self.own.append(Rule("peak", [rule], "slot", needs=needs, has_variables=True))
        self.shared["peak"].weight = random.uniform(0.1, 1)

    def _function(self, name, read, measure, unit):
        """Limit a measure of the slots of a state, which takes them along its first axis."""
        if not self.stores:
            return
        store = self._pick(self.stores)

        def values(m):
            return np.moveaxis(measure(np.moveaxis(getattr(m, read)(store), 0, -1)), -1, 0)

        def function(slots):
            table = slots[store.state.next if read == "next" else store.state] / store.unit
            return [unit * measure(table) <= unit * limit]

        limit, function.__name__ = self.limit(values(self.anchor).max()), name
        self.own.append(Rule(name, [function], "function", lambda m: values(m) - limit, unit=unit))

    def _window(self, random, unit):
        self._function("window", "level", lambda table: table[1:] + table[:-1], unit)

    def _reserve(self, random, unit):
        self._function("reserve", "next", lambda table: table[:1] - table[-2:-1], unit)

    # The objective and the constraints

    def _choose_objective(self, random):
        self.costs, self._edges = [], []
        for bank in self.banks:
            prices = self._table(lambda size: random.normal(size=size), bank.width)
            bill = lambda m, bank=bank, prices=prices: m.times(m.data(prices), m.drive(bank))  # noqa: E731
            self.costs.append((1.0, Mean("bill", bill, self._unit())))
        means = [self._mean(random) for _ in range(random.choice(3, p=[0.25, 0.5, 0.25]))]
        means += [] if self.stores else [self._mean(random, "earlier")]
        for mean, is_convex in means:
            side = 1 if is_convex else random.choice([1, 1, -1])
            self.costs.append((side * random.uniform(0.2, 1), mean))

    def _add_row(self, random):
        mean, is_convex = self._mean(random)
        sense = "<=" if is_convex else str(random.choice(["<=", ">=", "=="], p=[0.5, 0.42, 0.08]))
        total, side = self.count * mean.values(self.anchor)[0], -1 if sense == ">=" else 1
        total = cleaned(total) if sense == "==" else side * self.limit(side * total)
        self.rows.append(MeanRow(mean, sense, total / self.count))

    def renew(self):
        """Make `problem` anew, so that it remembers no search."""
        cost = sum(weight * mean.expression() for weight, mean in self.costs) + 3
        cost += sum(shared.weight * self.variable(name) for name, shared in self.shared.items())
        goal = cp.Minimize(self.scale * cost) if self.sign > 0 else cp.Maximize(-self.scale * cost)
        pairs = zip(self.rows, self._row_units, strict=True)
        constraints = [row.on(row.use.expression(), unit) for row, unit in pairs]
        self.problem = tao.Problem(goal, constraints, rules=given(self.own))

    # What NumPy makes of it

    def schedules(self, choices, cyclic):
        if choices is self.every and cyclic in self._of_all:
            return self._of_all[cyclic]
        own = np.atleast_2d(choices)
        return Numbers(self.actions.members[own], cyclic, self.actions.on[own])

    def _outside(self, m):
        for mean in [*(mean for _, mean in self.costs), *(row.use for row in self.rows)]:
            mean.formula(m)
        return 1.0 * m.outside

    def worst_row(self, m):
        """Return by how much each schedule misses the constraints, as a share of their sizes."""
        shares = (row.excess_in(m) / max(1, abs(row.limit)) for row in self.rows)
        return functools.reduce(np.maximum, shares, np.zeros(len(m.load)))

    def _is_borderline(self, cyclic):
        m = self._of_all[cyclic] = self.schedules(self.every, cyclic)
        margins = [rule.excess(m) for rule in self.own] + [row.excess_in(m) for row in self.rows]
        is_near = any(((margin > 1e-12) & (margin < 3e-5)).any() for margin in margins)
        return is_near or any((edge(m) < 1e-4).any() for edge in self._edges)

    def outcomes(self, choices, rules, cyclic):
        m = self.schedules(choices, cyclic)
        value = sum(weight * mean.values(m) for weight, mean in self.costs) + 3
        value += sum(rule.cost(m) for rule in rules) / m.load.shape[1]
        value += sum(s.weight * self._least(name, m, rules) for name, s in self.shared.items())
        is_broken = np.any([rule.is_broken(m) for rule in rules], axis=0)
        return Outcomes(value, ~is_broken, self.worst_row(m) <= 1e-9)
