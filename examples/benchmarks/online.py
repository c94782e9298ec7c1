"""Data that changes in every slot: the controller and the backtest, beside loops by hand.

Every run has default options. Its quality is worked out here, from its actions and the data.
"""

import time

import cvxpy as cp
import numpy as np

import cvxtao as tao
from examples.benchmarks import cases, choices, workloads

#: Each has its data, and whether its limits are on money.
AUCTIONS = {"spend-50": (workloads.spend_data, True), "adx": (workloads.adx_data, False)}
#: Dual descent gets the best of these in hindsight, each over the root of the number of slots.
STEP_SIZES = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
#: The slots that one way takes before the other has its turn.
TURN = 1000


class DualDescent:
    """Projected dual descent under hard budgets, as one would write it for an auction."""

    def __init__(self, limits: np.ndarray, slots: int, is_money: bool, size: float = 1.0) -> None:
        self.limits, self.left, self.is_money = limits, slots * limits, is_money
        self.prices, self.ones, self.size = 0 * limits, np.ones(len(limits)), size / slots**0.5

    def step(self, bids: np.ndarray) -> int:
        use = bids if self.is_money else self.ones
        gain = np.where(use <= self.left, bids - self.prices * use, 0)
        winner = gain.argmax()
        self.prices -= self.size * self.limits
        if gain[winner] > 0:
            self.left[winner] -= use[winner]
            self.prices[winner] += self.size * use[winner]
        else:
            winner = len(bids)
        np.maximum(self.prices, 0, out=self.prices)
        return winner


def proportional_fair(rates: np.ndarray) -> np.ndarray:
    """Serve the user whose rate is greatest against what it has had. Return the mean rates."""
    totals = np.full(rates.shape[1], 1e-9)
    for row in rates:
        user = (row / totals).argmax()
        totals[user] += row[user]
    return totals / len(rates)


def live(limits: np.ndarray, slots: int):
    """Return the step of a controller for spend-50 that has no recording."""
    bids = tao.Signal(shape=len(limits))
    problem, x = workloads.auction(bids, limits, is_money=True)
    controller = problem.controller(horizon=slots, hard=problem.constraints)
    return lambda row: controller.step({bids: row})[x]


def steps() -> dict:
    """Time every call, the first included. The ways take turns, so a busy spell slows both.

    The clock is the thread's CPU time, as on shared cores wall time's tail is that of other work.
    What it costs to read is taken off, since that would flatter the ratio.
    """
    bids, limits = workloads.spend_data()
    ways = {"by hand": DualDescent(limits, len(bids), True).step, "step()": live(limits, len(bids))}
    ways["the clock"] = lambda row: None
    times = {way: np.empty(len(bids)) for way in ways}
    for first in range(0, len(bids), TURN):
        for way, step in ways.items():
            for slot, row in enumerate(bids[first : first + TURN], first):
                start = time.thread_time()
                step(row)
                times[way][slot] = time.thread_time() - start
    reading = np.median(times.pop("the clock"))
    return {"times": {way: each - reading for way, each in times.items()}}


def memory(slots: int) -> dict:
    """Read the peak after a tenth of the slots and after all. Bids are drawn as they are needed."""
    bids, limits = workloads.spend_data(TURN)
    step, random, peaks = live(limits, slots), np.random.default_rng(1), []
    for slot in range(1, slots + 1):
        step(bids[random.integers(TURN)])
        if slot in (slots // 10, slots):
            peaks.append(cases.peak_megabytes())
    return {"peaks": peaks}


def judged(winners: np.ndarray, bids: np.ndarray, limits: np.ndarray, is_money: bool) -> dict:
    won = winners[:, None] == np.arange(len(limits))
    use = (won * bids if is_money else won).mean(axis=0)
    return {"value": (won * bids).sum() / len(bids), "over": int((use > limits * (1 + 1e-9)).sum())}


def backtest(name: str, *size: int) -> dict:
    """The time covers building the model, the controller's run, and the optimum in hindsight."""
    make, is_money = AUCTIONS[name]
    bids, limits = make(*size)

    def work() -> dict:
        problem, x = workloads.auction(tao.Signal(bids), limits, is_money)
        result = problem.backtest(hard=problem.constraints)
        return {"optimum": result.optimum, "actions": result.schedule[x], "slots": len(bids)}

    found = choices.clocked(work)
    return found | judged(found.pop("actions").argmax(axis=1), bids, limits, is_money)


def tuned_descent(name: str) -> dict:
    make, is_money = AUCTIONS[name]
    bids, limits = make()

    def run(size: float) -> dict:
        step = DualDescent(limits, len(bids), is_money, size).step
        return judged(np.array([*map(step, bids)]), bids, limits, is_money) | {"size": size}

    return max(map(run, STEP_SIZES), key=lambda found: found["value"])


def fading_losses() -> dict:
    """The loss in the geometric mean rate, of a live controller and of proportional fair."""
    rates = workloads.fading_data()
    best = workloads.fading(tao.Signal(rates))[0].reference().value
    problem, x = workloads.fading(signal := tao.Signal(shape=rates.shape[1]))
    controller = problem.controller()
    ours = sum(row * controller.step({signal: row})[x] for row in rates) / len(rates)
    means = ours, proportional_fair(rates)
    return {"losses": [1 - np.exp((np.log(mean).sum() - best) / len(mean)) for mean in means]}


def online(measured, table, row) -> None:
    table("One step on spend-50, CPU us", "way", "mean", "99th percentile", "worst", "in slot")
    figures = {}
    for way, times in measured(steps)["times"].items():
        figures[way] = 1e6 * np.array([times.mean(), np.quantile(times, 0.99), times.max()])
        row(way, *figures[way], int(times.argmax()))
    row("ratio", *(figures["step()"] / figures["by hand"]), "-")

    has_adx = (workloads.DATA / "adx_values.csv.gz").exists()
    backtests = {name: measured(backtest, name) for name in AUCTIONS if has_adx or name != "adx"}

    def timing(work: str, found: dict, name: str) -> None:
        ratio = found["cpu"] / backtests[name]["cpu"]
        row(name, work, found["wall"], found["cpu"], ratio, found["peak"])

    table("Backtests", "workload", "work", "s", "CPU s", "CPU / backtest's", "peak MB")
    for name, found in backtests.items():
        timing("backtest", found, name)
        timing("with a tenth of the slots", measured(backtest, name, found["slots"] // 10), name)
    timing("with ten times the slots", measured(backtest, "spend-50", 500_000), "spend-50")
    if has_adx:
        timing("Clarabel's optimum", measured(choices.plain, "adx", {"solver": cp.CLARABEL}), "adx")

    table("A live controller on spend-50", "peak MB at 50,000 slots", "at 500,000")
    row(*measured(memory, 500_000)["peaks"])

    heading = "backtest", "budgets exceeded"
    table("Share of hindsight", "workload", *heading, "dual descent", "its best step size")
    for name, ours in backtests.items():
        hand = measured(tuned_descent, name)
        shares = [f"{found['value'] / ours['optimum']:.3%}" for found in (ours, hand)]
        row(name, shares[0], ours["over"], shares[1], hand["size"])

    table("Loss in the geometric mean rate", "workload", "live controller", "proportional fair")
    row("fading-20", *(f"{loss:.3%}" for loss in measured(fading_losses)["losses"]))
