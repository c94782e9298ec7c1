"""Takes a controller's scales from its slots: what each row can do in one, and a Y to match."""

import math
from dataclasses import replace

import numpy as np

from cvxtao.algorithm.pacing_kernel import FIRST_SLOTS, OUTLIER, STATISTICS
from cvxtao.base.arrays import Array, Mask
from cvxtao.control.pace import Seen
from cvxtao.control.slot_rows import SlotRows
from cvxtao.convex.magnitudes import term_ranges
from cvxtao.model.form import Form
from cvxtao.sets.base import FlatOracle, is_varying

# A prime, so that the probed slots fall on all phases of data that has a period.
_PERIOD = 1021
# The most directions in which a slot is probed, and the probes that the means remember.
_DIRECTIONS, _REMEMBERED = 128, 12


def is_due(slots: int) -> bool:
    """Say whether to probe after so many slots: often at first, and then now and again."""
    return slots % _PERIOD == 0 or (slots < _PERIOD and slots < 4 * (slots & -slots))


def until_due(slots: int) -> int:
    """Return how many slots pass before the next probe."""
    if slots >= _PERIOD:
        return -slots % _PERIOD
    return next(later for later in range(_PERIOD) if is_due(slots + later))


def probe(slot: SlotRows, oracle: FlatOracle, seen: Seen) -> None:
    """Ask an oracle of the columns how far each row can go in this slot, and note that in ``seen``.

    Its last record is the objective's, and counts the slots probed.
    """
    count, found = seen.size, list[Array]()
    most = int(np.clip((1 << 22) // len(slot), 4, _DIRECTIONS))
    if count <= most:
        directions = np.eye(count)
    else:
        random = np.random.default_rng(int(seen["slots"][-1]))
        directions = random.standard_normal((most, count)) / np.where(
            seen["width"], seen["width"], 1
        )
        directions[0], directions[1] = np.arange(count) == count - 1, np.abs(directions[1])
    for weights in np.pad(directions, ((0, 0), (0, slot.sums.size - count))):
        cost = slot.cost_of(weights)
        for signed in (cost, -cost) if cost.any() or not found else ():
            slot.add_up(oracle(signed))
            found.append(slot.sums[:count].copy())
    low, high = np.min(found, axis=0), np.max(found, axis=0)
    _note(seen, low, high)


def _note(seen: Seen, low: Array, high: Array) -> None:
    """Move the means towards one probe's ends, but no further than an outlier may."""
    width, ends, moves = high - low, np.array([seen["low"], seen["high"]]), high > low
    if seen["slots"][-1] < FIRST_SLOTS:
        most = OUTLIER / 2 * np.abs([low, high]).max(axis=0)
        ends = np.where(most > 0, np.clip(ends, -most, most), ends)
        seen["width"] = np.where(
            moves, np.minimum(seen["width"], OUTLIER / 2 * width), seen["width"]
        )
    width = np.where(seen["width"] > 0, np.minimum(width, OUTLIER / 2 * seen["width"]), width)
    seen["probes"] += moves  # A row that cannot move in this slot says nothing of its scale.
    seen["width"] += moves * (width - seen["width"]) / np.clip(seen["probes"], 1, _REMEMBERED)
    seen["slots"][-1] += 1
    most = OUTLIER / 2 * np.abs(ends).max(axis=0)
    found = np.where(most > 0, np.clip([low, high], -most, most), [low, high])
    seen["low"], seen["high"] = ends + (found - ends) / min(seen["slots"][-1], _REMEMBERED)


def links_with_data(form: Form) -> Mask:
    """Say for each y whether the data must give its bounds."""
    if form.is_lifted:
        return np.ones(form.links, bool)
    model, moves = form.model, np.ones(form.links, bool)
    for members, span in zip(model.sets, model.decisions.spans, strict=True):
        moves[span] = is_varying(members)
    return moves


def fit_Y(form: Form, seen: Seen, *, is_first: bool) -> bool:
    """Move Y in ``seen`` if the averages may leave it, or if it is far too wide. Say if it was."""
    own = seen[form.priced : form.count]
    low, high = np.minimum(own["low"], own["share"]), np.maximum(own["high"], own["share"])
    if is_first:
        low, high = own["low"], own["high"]
    width = np.where(high > low, high - low, (high - low).max(initial=0.0) or 1.0)
    # A bound of exactly 0 is the nature of the thing, such as a rate's, and not chance.
    lower = np.where(low == 0, 0.0, low - width / 2)
    upper = np.where((high == 0) & (low < 0), 0.0, high + width)
    is_tight = ((lower + low) / 2 < own["lower"]) | ((upper + 2 * high) / 3 > own["upper"])
    is_off = is_tight | (own["upper"] - own["lower"] > 10 * width)
    if not (is_first or (is_off & links_with_data(form)).any()):
        return False
    own["lower"], own["upper"] = lower, upper
    return True


def within_Y(form: Form, seen: Seen) -> Form:
    """Return the form with the Y that ``seen`` holds."""
    moves, own = np.flatnonzero(links_with_data(form)), seen[form.priced :]
    ends = [end.copy() for end in (form.program.lower, form.program.upper, *form.typical)]
    for end, kind in zip(ends, ("lower", "upper") * 2, strict=True):
        end[moves] = own[kind][moves]
    program = replace(form.program, lower=ends[0], upper=ends[1])
    return replace(form, program=program, typical=(ends[2], ends[3]))


def unbounded(form: Form) -> Form:
    """Return the form with a Y so wide that the subproblem has a point in it, whatever the data."""
    seen = np.zeros(form.count, STATISTICS)
    seen["lower"], seen["upper"] = -1e9, 1e9
    return replace(within_Y(form, seen), typical=form.typical)


def convex_range(form: Form) -> float:
    """Return about how much the convex side's objective varies, for each y that it has."""
    program = form.program
    if not program.objective.matrix.nnz:
        return 0.0
    total = float(program.objective.sizes(term_ranges(program, form.typical))[0])
    return total / math.sqrt(max(form.links, 1))
