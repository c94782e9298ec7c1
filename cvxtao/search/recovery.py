"""Makes a plan that keeps the averaged constraints out of the units' responses to prices.

At the best prices a response may miss a constraint on either side, and what is wanted lies between.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxtao.base import clock
from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.search.dual import DualFunction, Priced
from cvxtao.search.program import Encoding, solve
from cvxtao.search.search import Attempt, Search
from cvxtao.sets.listing import UNLISTED

_MOST_PUSHES = 24
# If so many mixed prices in a row give nothing new, no response lies between the two.
_MOST_REPEATS = 2


def recover(search: Search, dual: DualFunction, found: list[Priced], fineness: int) -> None:
    """Raise the prices of what is missed, combine the groups' responses, and mix two prices."""
    deadline = search.after(1 / 2)
    if not (dual.form.count and (found := [p for p in found if np.isfinite(p.value)])):
        return
    best = max(found, key=lambda priced: priced.value)
    if dual.form.count > 1 or search.best is None:
        found += _pushed(search, dual, best, fineness, deadline)
    if dual.groups.any() and (dual.units.listing.parts != UNLISTED).all():
        solve(search, _pool(dual, found), deadline)
    attempts = [(search.offer(priced.slots, is_checked=False), priced) for priced in found]
    kept = [(each.found.value, priced) for each, priced in attempts if each and each.is_feasible]
    safe = min(kept, key=lambda pair: pair[0])[1] if kept else found[-1]
    bold = [p for each, p in attempts if each and (each.miss or p.rows @ safe.rows < 0)]
    if bold:
        _mixed(search, dual, max(bold, key=lambda priced: priced.value), safe, fineness, deadline)


def _pushed(
    search: Search, dual: DualFunction, priced: Priced, fineness: int, deadline: float
) -> list[Priced]:
    """Move the multipliers of the rows that are missed, by ever larger steps, until none is."""
    form, found = dual.form, []
    steps = 1e-3 * (np.abs(priced.multipliers) + 1e-2 * form.ranges.objective / form.ranges.rows)
    last = np.zeros(form.count)
    for _ in range(_MOST_PUSHES):
        attempt = search.offer(priced.slots, is_checked=False)
        if attempt is None or attempt.is_feasible or clock.now() > deadline:
            break
        ways = np.where(form.floor == 0, priced.rows > 0, np.sign(priced.rows))
        steps, last = steps * np.select([ways * last > 0, ways * last < 0], [3.0, 0.3], 1.0), ways
        if not np.isfinite((priced := dual.at(priced.multipliers + steps * ways, fineness)).value):
            break
        found.append(priced)
    return found


def _pool(dual: DualFunction, found: list[Priced]) -> Encoding:
    """Let each group of units take any one of its responses."""
    units, form, groups = dual.units, dual.form, dual.groups.max() + 1
    picks, means = cp.Variable((len(found), groups), boolean=True), []
    switching = np.zeros(picks.shape)
    for at, priced in enumerate(found):
        means.append(dual.means_by_group(priced.slots))
        paid = np.bincount(dual.groups, priced.response.costs) / len(priced.slots)
        switching[at] = paid - form.prices(priced.multipliers) @ means[-1]
    rest = dual.mean(found[0].slots.ravel()) - means[0].sum(axis=1)

    def slots() -> Array:
        chosen = picks.value.argmax(axis=0)[dual.groups]
        numbers = np.array([priced.response.numbers for priced in found])
        return units.listing.picked(numbers[chosen, :, np.arange(chosen.size)].T, np.zeros(1))

    return Encoding(
        [picks],
        (np.zeros(picks.size), np.ones(picks.size)),
        Affine.of(sp.hstack(means), rest),
        [cp.sum(picks, axis=0) == 1],
        slots,
        is_complete=False,
        cost=cp.sum(cp.multiply(switching * (switching > 1e-9 * form.ranges.objective), picks)),
    )


def _mixed(
    search: Search, dual: DualFunction, bold: Priced, safe: Priced, fineness: int, deadline: float
) -> None:
    """Use one's prices up to a slot and the other's after it. Find that slot by bisection."""
    timeline = dual.units.timeline
    first, second = (timeline.costs(dual.form.prices(p.multipliers))[:, :-1] for p in (bold, safe))
    worst, low, high = int((bold.rows / dual.form.ranges.rows).argmax()), 0, timeline.count

    def is_too_bold(attempt: Attempt, slots: Array) -> bool:
        if dual.form.floor[worst] == 0 and dual.form.links == 0:
            return not attempt.is_feasible
        rows = dual.form.coupling @ timeline.extended(slots).mean(axis=0)
        return bool(
            (rows + dual.convex_side(bold.multipliers)) @ (safe.multipliers - bold.multipliers) > 0
        )

    seen, repeats = (
        [dual.form.coupling @ timeline.extended(p.slots).sum(axis=0) for p in (bold, safe)],
        0,
    )
    while (
        high - low > 1 and repeats < _MOST_REPEATS and clock.now() < deadline and not search.is_done
    ):
        middle = (low + high) // 2
        found = dual.units.respond(
            np.vstack([first[:middle], second[middle:]]), fineness, bounds=False
        )
        if (
            found.costs.max() == np.inf
            or (attempt := search.offer(found.slots, is_checked=False)) is None
        ):
            return
        seen.append(total := dual.form.coupling @ timeline.extended(attempt.slots).sum(axis=0))
        repeats = (
            repeats + 1 if any(np.allclose(total, other, atol=0) for other in seen[:-1]) else 0
        )
        low, high = (low, middle) if is_too_bold(attempt, attempt.slots) else (middle, high)
