"""The workloads with states, which the benchmarks of plans and of controllers share.

A *plant* holds its data. `build` returns its problem and its decisions. `total` simulates one
array of slots for each decision in NumPy, asserts that they keep everything, and returns the
objective summed over the slots.
"""

import itertools
import json
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import rules, workloads

#: One Trondheim home's hourly load in 2020, in kW (Pérez-Piñeiro, Skogestad and Boyd).
LOADS = workloads.DATA / "house_load.csv"
#: The case rts_gmlc/2020-07-06 of the IEEE PES Power Grid Library (CC BY 4.0).
GENERATORS = workloads.DATA / "commitment_73.json"
FILES = rules.PRICES, LOADS, GENERATORS
#: By how much a simulated limit may be passed, in its own units. It allows for HiGHS's tolerance.
SLACK = 1e-6

Built = tuple[tao.Problem, list[tao.Decision]]


def spot() -> np.ndarray:
    """Return a year's hourly prices, in euros a kWh."""
    return rules.read_prices() / 1000


def is_within(values: np.ndarray, lower, upper) -> bool:
    return bool(np.all((values >= lower - SLACK) & (values <= upper + SLACK)))


def count_starts(on: np.ndarray, min_on, min_off, before=None) -> np.ndarray:
    """Return the starts of each column, and assert its minimum runs. The last may be cut short."""
    assert np.isin(on, (0, 1)).all()
    before, starts = -np.asarray(min_off) if before is None else before, []
    limits = (np.broadcast_to(each, on.shape[1]) for each in (min_on, min_off, before))
    for own, up, down, past in zip(on.T, *limits, strict=True):
        history = [past > 0] * abs(past) + (own > 0).tolist()
        runs = [(state, len(list(run))) for state, run in itertools.groupby(history)]
        assert all(length >= (up if state else down) for state, length in runs[:-1])
        starts.append(sum(state for state, _ in runs[1:]))
    return np.array(starts)


@dataclass
class Battery:
    """A home battery on hourly prices, with a fee on each kWh from the grid.

    Attributes
    ----------
    kept, stored, drawn : float
        The share of the charge that is left after an hour, what it gains for each kWh that it
        takes, and what it loses for each that it gives.
    cycles : float or None
        The most full discharges over all the hours.
    is_continuous : bool
        Whether the power may lie between the levels. The battery must then have no losses.
    """

    hours: int = 8784
    kept: float = 1.0
    stored: float = 0.96
    drawn: float = 1.04
    cycles: float | None = None
    is_continuous: bool = False

    LEVELS = (-5, -2.5, 0, 2.5, 5)
    START, CAPACITY, FEE = 6.6, 13.4, 0.05

    def __post_init__(self) -> None:
        self.prices, self.loads = spot()[: self.hours], np.loadtxt(LOADS, skiprows=1)[: self.hours]

    def build(self) -> Built:
        price, load = tao.Signal(self.prices, name="price"), tao.Signal(self.loads, name="load")
        members = tao.sets.Box(-5, 5) if self.is_continuous else tao.sets.Grid(self.LEVELS)
        power = tao.Decision(members, name="power")
        charge = tao.State(start=self.START, lower=0, upper=self.CAPACITY, name="charge")
        given = self.drawn * cp.neg(power)
        change = power if self.is_continuous else self.stored * cp.pos(power) - given
        bill = tao.average(price * (load + power) + self.FEE * cp.pos(load + power))
        wear = []
        if self.cycles is not None:
            wear.append(tao.average(given) <= self.cycles * self.CAPACITY / self.hours)
        storage = charge.next == self.kept * charge + change
        return tao.Problem(cp.Minimize(bill), wear, rules=[storage]), [power]

    def change(self, power: np.ndarray) -> np.ndarray:
        return power * np.where(power > 0, self.stored, self.drawn)

    def bills(self, power) -> np.ndarray:
        """Return each hour's bill, along the last axis."""
        return self.prices * (self.loads + power) + self.FEE * np.maximum(self.loads + power, 0)

    def total(self, power: np.ndarray) -> float:
        assert is_within(power, -5, 5) if self.is_continuous else np.isin(power, self.LEVELS).all()
        changes = self.change(power)
        charges = itertools.accumulate(changes, lambda a, b: self.kept * a + b, initial=self.START)
        assert is_within(np.array(list(charges)), 0, self.CAPACITY)
        if self.cycles is not None:
            assert -changes[changes < 0].sum() <= self.cycles * self.CAPACITY + SLACK
        return float(self.bills(power).sum())


@dataclass
class HeatPumps:
    """On/off heat pumps, each of which keeps one home warm. A slot is a quarter of an hour.

    Attributes
    ----------
    prices, outside : array
        By slot, in euros a kWh and in degrees.
    kw, kept, start : array
        By home.
    gain : array
        By home, or by slot and home.
    feeder : float or None
        The most kilowatts of all pumps together.
    """

    prices: np.ndarray
    outside: np.ndarray
    kw: np.ndarray
    kept: np.ndarray
    start: np.ndarray
    gain: np.ndarray
    feeder: float | None = None

    COLDEST, WARMEST, MIN_ON, MIN_OFF, START_COST = 20, 22.5, 4, 2, 0.05

    def build(self) -> Built:
        price, outside = tao.Signal(self.prices, name="price"), tao.Signal(self.outside, name="air")
        gain = tao.Signal(self.gain, name="gain") if self.gain.ndim == 2 else self.gain
        on = tao.Decision(tao.sets.Binary(self.kw.size), name="on")
        temp = tao.State(
            on.shape, start=self.start, lower=self.COLDEST, upper=self.WARMEST, name="temp"
        )
        unheated = cp.multiply(self.kept, temp) + (1 - self.kept) * outside
        own = [
            temp.next == unheated + cp.multiply(gain, on),
            tao.Runs(on, min_on=self.MIN_ON, min_off=self.MIN_OFF, start_cost=self.START_COST),
        ]
        if self.feeder is not None:
            own.append(self.kw @ on <= self.feeder)
        return tao.Problem(cp.Minimize(tao.average(price * (self.kw @ on) / 4)), rules=own), [on]

    def after(self, slot: int, temp: np.ndarray, on: np.ndarray) -> np.ndarray:
        gain = self.gain[slot] if self.gain.ndim == 2 else self.gain
        return self.kept * temp + gain * on + (1 - self.kept) * self.outside[slot]

    def total(self, on: np.ndarray) -> float:
        temp = self.start
        for slot, action in enumerate(on):
            temp = self.after(slot, temp, action)
            assert is_within(temp, self.COLDEST, self.WARMEST)
        assert self.feeder is None or is_within(on @ self.kw, 0, self.feeder)
        starts = count_starts(on, self.MIN_ON, self.MIN_OFF).sum()
        return float(self.prices @ on @ self.kw / 4 + self.START_COST * starts)


def _daily_weather(slots: int) -> np.ndarray:
    return 2 + 4 * np.sin((np.arange(slots) / 96 - 0.375) * 2 * np.pi)


def heater(slots: int = 2976) -> HeatPumps:
    """Return one pump of 3 kW, which gives more heat in milder weather."""
    outside = _daily_weather(slots) + 4 * np.sin(np.arange(slots) / 96 / 6.3 * 2 * np.pi)
    prices, gain = np.repeat(spot(), 4)[:slots] + 0.05, 3 * (2.8 + 0.07 * outside) / 32
    return HeatPumps(prices, outside, *np.c_[[3, 1 - 0.25 / 40, 21]], gain[:, None])


def fleet(homes: int, slots: int = 96) -> HeatPumps:
    """Return unlike homes, behind a feeder that carries 42% of their pumps' power."""
    random, prices = np.random.default_rng(0), np.repeat(spot()[360:], 4)[:slots] + 0.05
    kept, kw = 1 - 0.25 / random.uniform(30, 50, homes), random.uniform(2, 4, homes)
    gain, start = (1 - kept) * random.uniform(42, 60, homes), random.uniform(20.5, 22, homes)
    return HeatPumps(prices, _daily_weather(slots), kw, kept, start, gain, 0.42 * kw.sum())


class WaterFilling:
    """A transmitter on a fading channel, with a limit on its mean power."""

    def __init__(self, slots: int = 1000) -> None:
        self.gains = np.random.default_rng(0).exponential(size=slots)

    def build(self) -> Built:
        power = tao.Decision(tao.sets.Box(0, 4), name="power")
        rate = tao.average(cp.log1p(tao.Signal(self.gains, name="gain") * power))
        return tao.Problem(cp.Maximize(rate), [power <= 1]), [power]

    def total(self, power: np.ndarray) -> float:
        assert is_within(power, 0, 4)
        assert power.mean() <= 1 + SLACK
        return float(np.log1p(self.gains * power).sum())


class Commitment:
    """Thermal generators that meet what renewables leave of the demand, hour by hour.

    One that is on gives its least output, and any part of three further blocks at rising prices.
    Every start costs as much as a cold one, and there are no reserves.
    """

    def __init__(self, hours: int = 24) -> None:
        case = json.loads(GENERATORS.read_text(encoding="utf-8"))
        units = list(case["thermal_generators"].values())

        def each(key: str) -> np.ndarray:
            return np.array([unit[key] for unit in units])

        output, cost = (
            np.array([[point[key] for point in unit["piecewise_production"]] for unit in units]).T
            for key in ("mw", "cost")
        )
        self.least, self.running_cost = output[0], cost[0]
        self.widths = np.diff(output, axis=0)
        self.slopes = np.diff(cost, axis=0) / self.widths
        self.start_cost = np.array([unit["startup"][-1]["cost"] for unit in units])
        self.ramp, self.must_run = each("ramp_up_limit"), each("must_run")
        self.runs = {
            "min_on": each("time_up_minimum"),
            "min_off": each("time_down_minimum"),
            "before": np.where(each("unit_on_t0"), each("time_up_t0"), -each("time_down_t0")),
        }
        self.lowest, self.highest = (
            np.array(case["demand"][:hours])
            - np.sum([own[key][:hours] for own in case["renewable_generators"].values()], axis=0)
            for key in ("power_output_maximum", "power_output_minimum")
        )

    def build(self) -> Built:
        on = tao.Decision(tao.sets.Binary(self.least.size), name="on")
        blocks = [tao.Decision(tao.sets.Box(0, width)) for width in self.widths]
        extra = sum(blocks)
        output = self.least @ on + cp.sum(extra)
        own = [
            tao.Runs(on, start_cost=self.start_cost, **self.runs),
            *(b <= cp.multiply(width, on) for b, width in zip(blocks, self.widths, strict=True)),
            on >= self.must_run,
            output >= tao.Signal(self.lowest, name="lowest"),
            output <= tao.Signal(self.highest, name="highest"),
            cp.abs(extra - tao.previous(extra, start="unknown")) <= self.ramp,
        ]
        fuel = sum(slope @ block for slope, block in zip(self.slopes, blocks, strict=True))
        return tao.Problem(cp.Minimize(self.running_cost @ on + fuel), rules=own), [on, *blocks]

    def total(self, on: np.ndarray, *blocks: np.ndarray) -> float:
        used, extra = np.stack(blocks, axis=1), sum(blocks)
        assert is_within(used, 0, self.widths * on[:, None])
        assert is_within(on, self.must_run, 1)
        assert is_within(on @ self.least + extra.sum(axis=1), self.lowest, self.highest)
        assert is_within(np.diff(extra, axis=0), -self.ramp, self.ramp)
        starts = self.start_cost @ count_starts(on, **self.runs)
        return float((on @ self.running_cost).sum() + (used * self.slopes).sum() + starts)


PLANTS = {
    "battery-year": Battery,
    "battery-tenth": lambda: Battery(hours=878),
    "battery-wear": lambda: Battery(cycles=150),
    "battery-leak": lambda: Battery(kept=0.999, stored=0.95, drawn=1 / 0.95),
    "battery-box": lambda: Battery(stored=1, drawn=1, is_continuous=True),
    "heater-month": heater,
    "fleet-100": lambda: fleet(100),
    "fleet-1000": lambda: fleet(1000),
    "fleet-100, ten days": lambda: fleet(100, 960),
    "water-filling": WaterFilling,
    "commitment-73": Commitment,
}
