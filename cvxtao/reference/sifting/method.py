"""Solves ever smaller sets of near ties, and certifies the answer over all the slots."""

import math
import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxtao.base.arrays import Array, Indices, join
from cvxtao.convex.affine import Affine
from cvxtao.errors import SolverError
from cvxtao.model.form import lifted
from cvxtao.model.model import Model
from cvxtao.reference.certificate import Certifier, convex_side
from cvxtao.reference.columns import Hulls
from cvxtao.reference.conflict import MOST_ROUNDING
from cvxtao.reference.decomposition.method import tie_breaking
from cvxtao.reference.failures import ProvenInfeasibleError, require_no_rise
from cvxtao.reference.folding import folded_multipliers
from cvxtao.reference.limits import Limits, OutOfTimeError
from cvxtao.reference.master import Rescaling
from cvxtao.reference.optimum import CertifiedOptimum, as_optimum, certified
from cvxtao.reference.sifting.policy import Level, Policy
from cvxtao.reference.sifting.sampling import Sample, shared_entries, slot_bounds
from cvxtao.timeline.chunks import Chunks
from cvxtao.timeline.timeline import Timeline
from cvxtao.timeline.unrolled import Unrolled
from cvxtao.verdict.evaluator import Evaluator

# A sample has between so many slots for each shared row, and about so many entries if that allows.
_LEAST, _MOST, _ENTRIES = 300, 2500, 1_500_000
# Fewer slots than this are no quicker to solve.
_FEWEST_SLOTS = 10_000
# A sample's prices are right for all but a few percent of its slots, and this share stays open.
_OPEN = 1 / 6
# Prices are accurate to this share. If it covers half of the open slots, those are truly tied.
_TIED = 1e-5
# After a failure, the samples are so many times as large. There are so many tries.
_GROWTH, _TRIES = 2, 4


@dataclass(frozen=True, eq=False)
class Sifted:
    """The optimum in the terms of one slot, and the working set that it came from.

    Attributes
    ----------
    inner : CertifiedOptimum
        That of the slots of `sample`, with all others at the actions of `policy`.
    least_cost : float
        The least mean cost of the extended action at the optimal prices.
    """

    optimum: CertifiedOptimum
    inner: CertifiedOptimum
    policy: Policy
    sample: Sample
    least_cost: float


def sample_size(model: Model) -> int:
    """Return how many slots a sample needs."""
    rows = shared_entries(model)[1]
    return max(int(np.clip(_ENTRIES // model.width, _LEAST * rows, _MOST * rows)), _FEWEST_SLOTS)


class Sifting:
    """Keeps the first pass over a recording, which every call on it needs.

    Attributes
    ----------
    model : Model or None
        With a box around every mean of the slots. It is None if the sets are not served in bulk.
    """

    def __init__(self, chunks: Chunks) -> None:
        self.chunks, self._size = chunks, sample_size(chunks.model)
        # Slot 0 is always open, so that no working set is empty.
        self._first = Policy(shared_entries(chunks.model)[0], 0, np.zeros(1, np.int64))
        found = chunks.checked_map(partial(_survey, self._first, self._rate(self._size)))
        self.model: Model | None = None
        if len(known := [each for each in found if each is not None]) == len(found):
            centres, radii, samples = zip(*known, strict=True)
            centre, radius = (np.sum(each, axis=0) / chunks.count for each in (centres, radii))
            radius += 1e-12 * (radius + np.abs(centre)) * (radius > 0)
            self.model = chunks.model.within(centre - radius, centre + radius)
            self._form = lifted(self.model)
            self._sample = Sample.joined(samples)

    def _rate(self, size: int) -> float:
        return size / self.chunks.count if size < self.chunks.count else np.inf

    def optimum(self, solver: str | None, rtol: float, limits: Limits) -> Sifted | None:
        """Return the narrowest bracket that was reached, if any, and warn of nothing."""
        policy, size, best, began = self._first, self._size, None, time.perf_counter()
        for number in range(_TRIES):
            wrong = np.zeros(0, np.int64)
            try:
                found, wrong = self._attempt(policy, size, solver, rtol, limits)
            except _InfeasibleError as failure:
                found, wrong = None, self._against(failure, size)
            except SolverError:
                found = None
            except OutOfTimeError:
                if best is None:
                    raise
                break
            if found and (best is None or found.optimum.accuracy < best.optimum.accuracy):
                best = found
            if (best and best.optimum.accuracy <= rtol) or size >= self.chunks.count:
                break
            size *= _GROWTH
            policy = Policy(policy.shared, number + 1, np.union1d(policy.always_open, wrong))
        seconds = time.perf_counter() - began
        return best and replace(best, optimum=replace(best.optimum, seconds=seconds))

    def _pass(self, limits: Limits) -> Chunks:
        if limits.is_late:
            raise OutOfTimeError
        limits.count_round()
        return self.chunks

    def _attempt(
        self, policy: Policy, size: int, solver: str | None, rtol: float, limits: Limits
    ) -> tuple[Sifted | None, Indices]:
        """Return what the passes lead to, and the slots that lose most at its prices."""
        rate = self._rate(size)
        count = 0 if rate > 1 else math.ceil(math.log(rate) / math.log(_OPEN))
        share = rate ** (1 / max(count, 1))
        for depth in range(count + 1):
            if policy is self._first:
                sample = self._sample
            else:
                sample = Sample.joined(self._pass(limits).map(partial(policy.sample, rate)))
            inner, stretch = self._solved(policy, sample, rate, solver, rtol, limits)
            if depth < count:
                level = self._level(inner, sample, rate, stretch, share)
                policy = replace(policy, levels=(*policy.levels, level))
                rate = rate / share if depth + 1 < count else np.inf
                del inner, sample  # The next ones take their memory.
        return self._certified(policy, sample, inner, solver, rtol, size)

    def _solved(
        self,
        policy: Policy,
        sample: Sample,
        rate: float,
        solver: str | None,
        rtol: float,
        limits: Limits,
    ) -> tuple[CertifiedOptimum, float]:
        """Solve a sample in the place of all open slots. Also return the weight of a sure draw."""
        weights = 1 / np.minimum(rate * sample.leverage, 1.0)
        stretch = sample.open / float(weights.sum())
        timeline = Timeline(self._form.model, sample.data, weights.size)
        model = Unrolled(timeline, None, sample.fixed, self.chunks.count, stretch * weights)
        form, hulls = lifted(model), Hulls(model.actions, limits)
        try:
            return certified(form, Evaluator(model, solver), hulls, solver, rtol / 4), stretch
        except ProvenInfeasibleError as proof:
            ray = None if proof.ray is None else folded_multipliers(form, proof.ray, self._form)
            raise _InfeasibleError(policy, ray) from None

    def _level(
        self, inner: CertifiedOptimum, sample: Sample, rate: float, stretch: float, share: float
    ) -> Level:
        """Take a sample's prices, and the reach that leaves a share of it open."""
        form, random = self._form, np.random.default_rng(0)
        timeline = Timeline(form.model, sample.data, sample.numbers.size)

        def at(own: Array, smoothing: float) -> tuple[float, Level]:
            multipliers = folded_multipliers(inner.form, own, form)
            sizes = abs(form.coupling).T @ np.abs(multipliers) + np.abs(form.cost)
            sizes *= random.uniform(1, 1.1, sizes.size)  # Only like options then have like sizes.
            temperature = smoothing * self.chunks.count / stretch
            level = Level(form.prices(multipliers), sizes, rate, temperature)
            with np.errstate(all="ignore"):
                distances = join(
                    level.decide(part, part.features(), sample.leverage[slots], random)[1]
                    for slots, part in timeline.parts()
                )
            ends = np.sort(distances)[[int(part * distances.size) for part in (share / 2, share)]]
            return float(ends[0]), replace(level, reach=float(min(ends[1], np.finfo(float).max)))

        nearer, level = at(inner.multipliers, 0.0)
        smoothed = tie_breaking(inner.form, inner.multipliers) if nearer <= _TIED else None
        return level if smoothed is None else at(*smoothed)[1]

    def _certified(
        self,
        policy: Policy,
        sample: Sample,
        inner: CertifiedOptimum,
        solver: str | None,
        rtol: float,
        size: int,
    ) -> tuple[Sifted | None, Indices]:
        """Add up every slot's action anew, and ask the sets' own oracles for the dual function."""
        form, model = self._form, inner.form.model
        assert isinstance(model, Unrolled)
        multipliers = folded_multipliers(inner.form, inner.multipliers, form)
        point, ordinary = np.split(inner.at.inputs, [model.size])
        whole = policy.giving(sample, model.recording.as_slots(point))
        mean, least, wrong = self._priced(whole, form.prices(multipliers), size)
        inputs, evaluator = np.r_[mean, ordinary], Evaluator(form.model, solver)
        certifier = Certifier(form, evaluator, Hulls(form.model.actions), solver, rtol)
        for share in (1.0, 1e-2, 1e-4):  # The solver's error shrinks with the units.
            unit = None if share == 1 else abs(inner.at.value) or None
            found = convex_side(form, multipliers, Rescaling(inputs, share, unit), solver)
            if found is not None and not certifier.is_accurate:
                rows = np.r_[multipliers, found.rows]
                solution = replace(found, rows=rows, solver=inner.solver)
                own = replace(
                    inner.primal, inputs=inputs, multipliers=multipliers, solution=solution
                )
                certifier.offer(replace(own, columns={}), found.floor + least, "decomposition")
        optimum = as_optimum(certifier, form, rtol, is_cut_short=False)
        return None if optimum is None else Sifted(optimum, inner, policy, sample, least), wrong

    def _priced(self, policy: Policy, prices: Array, size: int) -> tuple[Array, float, Indices]:
        found = self.chunks.map(partial(_priced, policy, prices, size / self.chunks.count / 4))
        totals, costs, wrong = zip(*found, strict=True)
        count = self.chunks.count
        return np.sum(totals, axis=0) / count, math.fsum(costs) / count, np.concatenate(wrong)

    def _against(self, failure: "_InfeasibleError", size: int) -> Indices:
        """Raise if a working set's proof holds for all slots. Else return those that can help."""
        if failure.ray is None:
            return np.zeros(0, np.int64)
        form, ray = self._form, failure.ray
        _, least, wrong = self._priced(failure.policy, form.coupling.T @ ray, size)
        level = replace(
            form, program=replace(form.program, objective=Affine.zero(1, form.program.width))
        )
        if (found := convex_side(level, ray, Rescaling(), None)) is not None:
            try:
                require_no_rise(form, ray, found.floor + least)
            except ProvenInfeasibleError as proof:
                # A conflict that may be rounding is measured on the whole, if that fits in memory.
                if proof.least > 100 * MOST_ROUNDING or not self.chunks.can_load:
                    raise proof.error() from None
        return wrong


class _InfeasibleError(Exception):
    """A working set has no feasible point. The ``ray`` that proves it may be known."""

    def __init__(self, policy: Policy, ray: Array | None) -> None:
        super().__init__()
        self.policy, self.ray = policy, ray


def _survey(policy: Policy, rate: float, part: Timeline) -> tuple[Array, Array, Sample] | None:
    """Return the centre and the radius of a box around the part's total, and its first sample."""
    if not all(sets.is_in_bulk(part.data, part.count) for sets in part.model.slot_sets):
        return None
    slot_map, features, (lower, upper) = part.model.slot_map, part.features(), slot_bounds(part)
    centre, radius = (
        np.broadcast_to(each / 2, (part.count, slot_map.width))
        for each in (upper + lower, upper - lower)
    )
    reach = slot_map.unsigned.total(np.abs(features), radius, ones=0.0)
    return slot_map.total(features, centre), reach, policy.sample(rate, part)


def _priced(
    policy: Policy, prices: Array, share: float, part: Timeline
) -> tuple[Array, float, Indices]:
    """Return the total of the policy's actions, the least cost, and the share that loses most."""
    slot_map, features = part.model.slot_map, part.features()
    actions, costs = policy.actions(part, features), slot_map.pulled(features, prices)
    paid, least = (np.einsum("ij,ij->i", costs[:, :-1], own) for own in (actions, part.best(costs)))
    losing = np.flatnonzero(paid > least)
    worst = losing[np.argsort((least - paid)[losing])[: math.ceil(share * part.count)]]
    return slot_map.total(features, actions), least.sum() + costs[:, -1].sum(), part.first + worst
