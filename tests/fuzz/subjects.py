"""Controllers of each kind, with the files that they saved."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp

import cvxtao as tao
from tests.control import stored, stored_paced

NAMES = ["plain", "fixed V", "new", "brought", "budgets", "runs", "version 1", "version 2"]


@dataclass(frozen=True)
class Subject:
    """``offer(t)`` is the argument of `step` in slot t."""

    problem: tao.Problem
    offer: object
    data: bytes


def _machines():
    price, on = tao.Signal(name="price"), tao.Decision(tao.sets.Binary(2), name="on")
    least = cp.Parameter(2, nonneg=True, value=[0.4, 0.3])
    problem = tao.Problem(cp.Minimize(tao.average(price * cp.sum(on))), [on >= least])
    rule = tao.Runs(on, min_on=2, max_off=[5, 9], max_starts=50, start_cost=0.1, before=[1, -2])
    options = {"rules": [rule], "horizon": 60, "hard": problem.constraints}
    return problem, options, lambda t: {"price": stored_paced.BIDS[t % 600, 0]}


def _setting(name):
    if name == "runs":
        return _machines()
    if name in ("budgets", "version 2"):
        problem, budget = stored_paced.build()
        options = {"horizon": 60, "hard": [budget]}
        return problem, options, lambda t: {"bids": stored_paced.BIDS[t % 600]}
    own = tao.sets.Points([[0, 0], [1.5, 1]])

    def offer(t):
        return {"x": own if name == "brought" and t % 9 == 4 else int(stored.DRAWS[t % 600])}

    return stored.build()[0], {"V": 20} if name == "fixed V" else {}, offer


@cache
def subject(name):
    problem, options, offer = _setting(name)
    if name.startswith("version"):
        path = Path(stored.__file__).with_name(f"{name.replace(' ', '_')}.npz")
        return Subject(problem, offer, path.read_bytes())
    controller = problem.controller(**options)
    for t in range(0 if name == "new" else 23):
        controller.step(offer(t))
    with TemporaryDirectory() as folder:
        controller.save(path := Path(folder, "state.npz"))
        return Subject(problem, offer, path.read_bytes())
