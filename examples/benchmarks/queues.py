"""Queues, beside the textbook's rules by hand. Every figure comes from a simulator in NumPy."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import linear_sum_assignment

import cvxtao as tao


def mean_backlog(arrivals: np.ndarray, service: np.ndarray) -> float:
    """Return the mean of the total backlog at the start of a slot, given one slot a row."""
    backlog, total = np.zeros(arrivals.shape[1:]), 0.0
    for came, served in zip(arrivals, service, strict=True):
        total, backlog = total + backlog.sum(), np.maximum(backlog - served, 0) + came
    return total / len(arrivals)


@dataclass
class Downlink:
    """Neely's example of 2006: one of two users, or none, is served over fading channels at 1 W."""

    slots: int = 100_000

    def __post_init__(self) -> None:
        random, rates = np.random.default_rng(0), np.array([[3, 2], [2, 1], [2, 2], [3, 1], [2, 3]])
        self.rates = 1.0 * rates[random.choice(5, self.slots, p=np.array([3, 2, 1, 2, 1]) / 9)]
        self.arrivals = 1.0 * random.poisson([8 / 9, 5 / 9], (self.slots, 2))

    def build(self, limit: float | None = None) -> tao.Problem:
        rate, came = (
            tao.Signal(self.rates, name="rate"),
            tao.Signal(self.arrivals, name="came", late=True),
        )
        serve = tao.Decision(tao.sets.Points([[0, 0], [1, 0], [0, 1]]), name="serve")
        queue = tao.Queue(came, cp.multiply(rate, serve), name="queue")
        limits = [] if limit is None else [cp.sum(queue) <= limit]
        return tao.Problem(cp.Minimize(cp.sum(serve)), limits, rules=queue)

    def by_hand(self, V: float) -> np.ndarray:
        """Serve the user with the greatest backlog times rate, if that is above V."""
        backlog, serve = np.zeros(2), np.zeros((self.slots, 2))
        for slot, (rate, came) in enumerate(zip(self.rates, self.arrivals, strict=True)):
            user = (weights := backlog * rate).argmax()
            if weights[user] > V:
                serve[slot, user], backlog[user] = 1, max(backlog[user] - rate[user], 0)
            backlog += came
        return serve

    def figures(self, serve: np.ndarray) -> tuple[float, float]:
        assert serve.sum(axis=1).max() <= 1
        return serve.sum() / self.slots, mean_backlog(self.arrivals, self.rates * serve)


@dataclass
class Grid:
    """Two flows cross a 3 by 3 grid between opposite corners. A link carries one packet a slot."""

    slots: int = 50_000

    def __post_init__(self) -> None:
        nodes = [divmod(node, 3) for node in range(9)]
        links = np.argwhere(np.abs(np.array(nodes)[:, None] - nodes).sum(axis=2) == 1)
        self.leaves, self.enters = (1.0 * (np.c_[:9] == links[:, end]) for end in (0, 1))
        self.stays, self.arrivals = np.ones((9, 2)), np.zeros((self.slots, 9, 2))
        self.stays[[8, 6], [0, 1]] = 0
        self.arrivals[:, [0, 2], [0, 1]] = np.random.default_rng(0).poisson(0.8, (self.slots, 2))

    def build(self, delay: float | None = None) -> tao.Problem:
        came = tao.Signal(self.arrivals, name="came", late=True)
        link = tao.Decision(tao.sets.OneHot((24, 3)), name="link")  # The first option is to idle.
        sent, received = self.leaves @ link[:, 1:], self.enters @ link[:, 1:]
        queue = tao.Queue(came + cp.multiply(self.stays, received), sent, name="queue")
        limits = [] if delay is None else [cp.sum(queue) <= delay * cp.sum(tao.average(came))]
        return tao.Problem(cp.Minimize(cp.sum(sent)), limits, rules=[queue, sent <= queue])

    def figures(self, link: np.ndarray) -> tuple[float, float]:
        backlog, total = np.zeros((9, 2)), 0.0
        for came, used in zip(self.arrivals, link[:, :, 1:], strict=True):
            assert (self.leaves @ used <= backlog).all()
            total += backlog.sum()
            backlog += came + self.stays * (self.enters @ used) - self.leaves @ used
        return link[:, :, 1:].sum() / self.slots, total / self.arrivals.sum()


@dataclass
class Switch:
    """A crossbar with a queue for each input and output, at 95% of its capacity."""

    ports: int = 8
    slots: int = 50_000

    def __post_init__(self) -> None:
        shape = self.slots, self.ports, self.ports
        self.arrivals = 1.0 * (np.random.default_rng(0).random(shape) < 0.95 / self.ports)

    def build(self) -> tao.Problem:
        match = tao.Decision(tao.sets.Assignment((self.ports, self.ports)), name="match")
        return tao.Problem(
            cp.Minimize(0), rules=tao.Queue(tao.Signal(self.arrivals, late=True), match)
        )

    def by_hand(self) -> np.ndarray:
        """Match by the greatest total backlog."""
        backlog, match = np.zeros(self.arrivals.shape[1:]), np.zeros(self.arrivals.shape)
        for own, came in zip(match, self.arrivals, strict=True):
            own[linear_sum_assignment(backlog, maximize=True)] = 1
            backlog = np.maximum(backlog - own, 0) + came
        return match

    def delay(self, match: np.ndarray) -> float:
        assert max(match.sum(axis=1).max(), match.sum(axis=2).max()) <= 1
        return mean_backlog(self.arrivals, match) * self.slots / self.arrivals.sum()


def timed(call, *arguments, **options):
    began = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - began


def of_the_downlink() -> dict:
    link, rows = Downlink(), []
    Downlink(3000).build().backtest(reference=False)  # This loads the kernels.
    for V, limit in ((5, None), (20, None), (100, None), (None, None), (None, 7.3)):
        result, seconds = timed(link.build(limit).backtest, V=V, reference=False)
        cells = [*link.figures(result.schedule["serve"]), seconds, "-", "-", "-"]
        if V is not None:
            hand, spent = timed(link.by_hand, V)
            cells[3:] = *link.figures(hand), spent
        name = f"V = {V}" if V else f"backlog at most {limit}" if limit else "default"
        rows.append(
            [name, *(f"{c:.4f}" if at in (0, 3) and c != "-" else c for at, c in enumerate(cells))]
        )
    controller, spent = link.build(7.3).controller(), np.zeros(2)
    for rate, came in zip(link.rates[:20_000], link.arrivals, strict=False):
        spent += (
            timed(controller.step, {"rate": rate})[1],
            timed(controller.observe, {"came": came})[1],
        )
    return {
        "rows": rows,
        "live": [*(spent * 1e6 / 20_000), timed(link.by_hand, 20)[1] * 1e6 / link.slots],
    }


def of_networks() -> dict:
    grid, switch, rows = Grid(), Switch(), []
    for name, delay, V in (
        ("default", None, None),
        ("delay at most 8", 8, None),
        ("V = 2", None, 2),
    ):
        result, seconds = timed(grid.build(delay).backtest, V=V, reference=False)
        rows.append(
            ["grid-9", name, *grid.figures(result.schedule["link"]), 1e6 * seconds / grid.slots]
        )
    result, seconds = timed(switch.build().backtest, reference=False)
    rows.append(
        [
            "switch-8",
            "default",
            "-",
            switch.delay(result.schedule["match"]),
            1e6 * seconds / switch.slots,
        ]
    )
    hand, seconds = timed(switch.by_hand)
    rows.append(
        ["switch-8", "max-weight by hand", "-", switch.delay(hand), 1e6 * seconds / switch.slots]
    )
    return {"rows": rows}


def queues(measured, table, row) -> None:
    found = measured(of_the_downlink)
    table("The downlink", "way", "watts", "backlog", "s", "by hand: watts", "backlog", "s")
    for cells in found["rows"]:
        row(*cells)
    table("One live slot of it", "step, us", "observe, us", "by hand, us")
    row(*found["live"])
    table("Networks", "workload", "way", "transmissions", "delay", "us a slot")
    for cells in measured(of_networks)["rows"]:
        row(*cells)
