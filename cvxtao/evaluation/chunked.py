"""Audits a schedule of a long recording where its chunks are, and makes the result."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base import clock
from cvxtao.base.arrays import Array, frozen
from cvxtao.base.dask_arrays import is_dask
from cvxtao.base.deferred import Deferred
from cvxtao.base.signal import shared_index
from cvxtao.evaluation.audit import Audit
from cvxtao.evaluation.sources import finite_rows
from cvxtao.reference.sifting.method import Sifted
from cvxtao.results.context import Context
from cvxtao.results.history import checkpoints, history_of
from cvxtao.results.outcome import Outcome
from cvxtao.results.recorded import slot_names
from cvxtao.results.records import GapSplit, Validity
from cvxtao.results.regret import gap_split, slack_value
from cvxtao.results.validity import EXPLAINED
from cvxtao.sets.membership import UNKNOWN
from cvxtao.tables.log import LogBlock
from cvxtao.timeline.chunks import Chunks, DaskSlots
from cvxtao.timeline.slots import DenseSlots, Slots
from cvxtao.timeline.timeline import Timeline
from cvxtao.verdict.breaches import Breaches
from cvxtao.verdict.evaluator import Measurement

# The key of a schedule's flat slots among a part's data, where a signal's is its id.
_ACTIONS = -1


def joined_slots(tables: list[Any], count: int) -> DaskSlots | DenseSlots:
    """Put each decision's slots side by side, on Dask if any is."""
    for table in (table for table in tables if len(table) != count):
        raise ValueError(
            f"The log has {len(table):,} slots and the signals have {count:,}. "
            "Each slot of the log meets that slot of the signals, so cut them to one length."
        )
    flat = [table.reshape(count, -1) for table in tables]
    whole: Any = flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)
    if is_dask(whole):
        return DaskSlots(whole.rechunk({1: -1}))
    return DenseSlots(frozen(np.array(whole, dtype=float, copy=len(flat) == 1 or None)))


def audited(
    chunks: Chunks, slots: Slots, context: Context, sifted: Sifted | None, per_octave: int
) -> Outcome:
    """Check every slot and add up the averages, in one pass. The caller gives the verdict."""
    assert isinstance(slots, DaskSlots | DenseSlots)
    log = chunks.beside({_ACTIONS: slots.array if isinstance(slots, DaskSlots) else slots.table})
    count, began = chunks.count, clock.now()
    steps = list(checkpoints(count, per_octave))
    sums, validities = zip(*log.map(partial(_audit, steps)), strict=True)
    totals, total = {}, np.zeros(chunks.model.size)
    for stop, more in (pair for part in sums for pair in part):
        totals[stop] = total = total + more
    found = context.evaluator.measure(total / count)
    bound = -np.inf if sifted is None else sifted.optimum.lower
    index = shared_index(chunks.model.statement.signals)
    return Outcome(
        status="completed",
        window=range(count),
        slots=slots,
        found=found,
        duals=None,
        bound=bound,
        history=history_of(context, {step: totals[step] for step in steps}, bound),
        seconds={"reading": clock.now() - began}
        | ({} if sifted is None else {"reference": sifted.optimum.seconds}),
        validity=_joined([each for each in validities if each is not None], log),
        slot_names=None if index is None else slot_names(index),
        regret=None if sifted is None else _ChunkedRegret.of(log, sifted, context, found),
    )


def _actions(part: Timeline) -> Array:
    model = part.model
    actions = np.asarray(part.data[_ACTIONS], dtype=float)
    if not np.isfinite(actions).all():
        for naming, span in zip(model.namings, model.decisions.spans, strict=True):
            finite_rows(actions[:, span], naming, part.first)
    return actions


def _validity(part: Timeline) -> Validity:
    return Audit([LogBlock(_actions(part))], part.model, part).validity


def _audit(steps: list[int], part: Timeline) -> tuple[list[tuple[int, Array]], Validity | None]:
    """Return the totals of the runs between the steps, and what is not allowed, if anything is."""
    model, features, actions, sums = part.model, part.features(), _actions(part), []
    stops = [step - part.first for step in steps if 0 < step - part.first < part.count]
    for start, stop in zip([0, *stops], [*stops, part.count], strict=True):
        own = model.slot_map.total(features[start:stop], actions[start:stop])
        sums.append((part.first + stop, own))
    pairs = zip(model.slot_sets, model.decisions.spans, strict=True)
    if all((sets.membership(part.data, actions[:, at]) > UNKNOWN).all() for sets, at in pairs):
        return sums, None
    found = _validity(part)
    faults = tuple((part.first + slot, why) for slot, why in found.faults)
    return sums, Validity(part.first + found.invalid, faults, found.unchecked, Deferred(list))


def _breaches(part: Timeline) -> list[Breaches]:
    return [replace(each, slots=each.slots + part.first) for each in _validity(part).breaches()]


def _joined(parts: list[Validity], log: Chunks) -> Validity:
    def breaches() -> list[Breaches]:
        return [each for part in log.map(_breaches) for each in part] if parts else []

    return Validity(
        np.concatenate([np.zeros(0, np.int64), *(part.invalid for part in parts)]),
        tuple([fault for part in parts for fault in part.faults][:EXPLAINED]),
        dict(sum((Counter(part.unchecked) for part in parts), Counter[str]())),
        Deferred(breaches),
    )


@dataclass(frozen=True, eq=False)
class _ChunkedRegret:
    """The split is known from sums. Each slot's regret takes another pass."""

    each: Deferred[Array]
    known: GapSplit | None

    @staticmethod
    def of(log: Chunks, sifted: Sifted, context: Context, found: Measurement) -> "_ChunkedRegret":
        optimum = sifted.optimum
        prices = optimum.form.prices(optimum.multipliers)
        actions = float(prices @ found.inputs[: prices.size]) - sifted.least_cost
        slack = slack_value(optimum, context.evaluator, found)
        return _ChunkedRegret(
            Deferred(lambda: frozen(np.concatenate(log.map(partial(_regret, prices))))),
            gap_split(found.value - optimum.at.value, actions, slack),
        )

    def split(self) -> GapSplit | None:
        return self.known


def _regret(prices: Array, part: Timeline) -> Array:
    costs, actions = part.costs(prices)[:, :-1], _actions(part)
    regret = np.einsum("ij,ij->i", costs, actions - part.best(costs))
    sizes = np.einsum("ij,ij->i", np.abs(costs), np.abs(actions))
    return np.where(np.abs(regret) > 1e-12 * sizes, regret, 0.0)
