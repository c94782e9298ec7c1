"""Decides whether to decompose, shrinks the smoothing, and certifies what comes of it."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.convex.affine import Affine
from cvxtao.convex.magnitudes import completed_box, zoomed
from cvxtao.convex.minimize import Solution
from cvxtao.model.form import Form
from cvxtao.reference.certificate import Certifier, convex_side
from cvxtao.reference.decomposition.batch import Totals
from cvxtao.reference.decomposition.master import MasterSolution, StalledError
from cvxtao.reference.decomposition.newton import Iterate, Newton
from cvxtao.reference.decomposition.passes import each
from cvxtao.reference.decomposition.recovery import Recovery
from cvxtao.reference.decomposition.screening import WorkingSet, can_screen, screened
from cvxtao.reference.decomposition.structure import Structure
from cvxtao.reference.failures import require_no_rise
from cvxtao.reference.limits import Limits
from cvxtao.reference.master import Candidate, Rescaling

#: Below so many entries, one call of a general solver is quicker.
FEWEST_ENTRIES = 5000
# The smoothing falls by this factor from one stage to the next, and the sample grows by it.
_FACTOR, _MOST_STAGES, _MOST_FAILURES = 4, 40, 3
# Screening keeps what may matter while the prices change by no more than this share.
_RADIUS = 0.015
# Smoothing by this share of a choice's costs loses about its square of the objective.
_FINE = 1e-4


def is_worthwhile(options: int, choices: int, shared: int, rest: int) -> bool:
    """Say whether the choices are many and small, and the shared rows and the convex side few."""
    return (
        options <= 1000 * choices and choices >= 200 and shared**3 <= 40 * options and rest <= 5000
    )


def structure_of(form: Form) -> Structure | None:
    """Return a form's structure, if decomposing it is likely to be the quicker way."""
    model = form.model
    if model.actions.options < FEWEST_ENTRIES or (choices := model.actions.choices()) is None:
        return None
    counts = choices.size, sum(group.count for group in choices.groups)
    if not is_worthwhile(*counts, form.priced + choices.equal.size, 0):
        return None
    structure = Structure(form, choices)
    return structure if is_worthwhile(*counts, structure.count, structure.rest) else None


def decompose(structure: Structure, certifier: Certifier, limits: Limits) -> None:
    """Give the certifier points and bounds until it is content, time is up, or this stalls."""
    with contextlib.suppress(StalledError), np.errstate(all="ignore"):
        structure.build()
        _Stages(structure, certifier, limits).run()


def tie_breaking(form: Form, multipliers: Array) -> tuple[Array, float] | None:
    """Return multipliers near the optimal ones, and a fine smoothing whose shares keep the rows."""
    choices = form.model.actions.choices()
    if choices is None or (structure := Structure(form, choices)).atoms or choices.equal.size:
        return None
    with contextlib.suppress(StalledError), np.errstate(all="ignore"):
        structure.build()
        newton = Newton(structure, lambda: None)
        smoothing = _FINE * newton.unit / sum(group.count for group in choices.groups)
        start, whole = Iterate(multipliers[structure.shared]), max(map(len, structure.groups))
        return structure.spread(newton.ascend(start, smoothing, whole)[0].prices), smoothing
    return None


class _Stages:
    """Each stage converges at one smoothing, on one sample."""

    def __init__(self, structure: Structure, certifier: Certifier, limits: Limits) -> None:
        self._structure, self._certifier, self._limits = structure, certifier, limits
        self._newton = Newton(structure, limits.count_round)
        count = sum(batch.firsts.size for batch in structure.batches)
        self._first = self._newton.unit / count
        self._free = int(10 * math.sqrt(count)) + 10 * structure.count
        self._centre: Array | None = None

    def run(self) -> None:
        structure, newton = self._structure, self._newton
        point, smoothing = Iterate(np.zeros(structure.count)), self._first / _FACTOR
        sample, whole, failures, before = 1, max(map(len, structure.groups)), 0, np.inf
        idle, narrowest = 0, np.inf
        is_linear = all(batch.is_linear for batch in structure.batches)
        may_screen = whole > _FACTOR and all(map(can_screen, structure.batches))
        for _ in range(_MOST_STAGES):
            found, totals, steps = newton.ascend(point, smoothing, sample)
            if self._centre is not None and (steps is None or self._has_strayed(found.prices)):
                point = point if steps is None else found
                self._screen(None if steps is None else point.prices, smoothing)
                continue
            if steps is None:  # The sample has no answer, or the smoothing is too fine to find it.
                self._require_no_ray(found.prices - point.prices)
                failures += sample == whole
                if failures > _MOST_FAILURES or self._limits.is_late:
                    return
                smoothing, sample = (
                    smoothing * (10 if sample == whole else 1),
                    min(_FACTOR * sample, whole),
                )
                continue
            point, is_tied, before = found, totals.doubtful >= before / 1.5, totals.doubtful
            is_fine = smoothing <= (1e-2 if is_linear else 3e-4) * self._first
            is_ready = (is_linear and totals.doubtful <= 2 * self._free) or (is_tied and is_fine)
            if (is_ready and sample == whole) or self._limits.is_late:
                self._recover(point.prices, smoothing, totals)
                is_last = self._limits.is_late or smoothing < 1e-9 * self._first
                accuracy = self._certifier.accuracy
                idle, narrowest = (idle + 1) * (narrowest / 1.5 < accuracy < 1e-3), accuracy
                if self._certifier.is_accurate or is_last or idle >= _MOST_FAILURES:
                    return
                self._screen(None, smoothing)
            # A sample gives the prices only as finely as it has choices in doubt.
            in_doubt = totals.doubtful * structure.share(sample)
            is_sparse = in_doubt <= (max(2000, 80 * structure.count) / (1 + 9 * may_screen))
            if may_screen and is_ready and 1 < sample < whole:
                sample = whole
                self._screen(point.prices, smoothing)
            elif sample < whole and (is_sparse or is_ready):
                sample = min((2 if may_screen and whole < _FACTOR**2 else _FACTOR) * sample, whole)
                smoothing /= 1 if is_ready else 2
                before = before if is_tied else np.inf
            else:
                smoothing /= _FACTOR if steps > 1 or not is_tied else _FACTOR**2

    def _radius(self, prices: Array) -> Array:
        return _RADIUS * np.maximum(np.abs(prices), 0.1 * self._first / self._newton.effects)

    def _has_strayed(self, prices: Array) -> bool:
        assert self._centre is not None
        return bool((np.abs(prices - self._centre) > self._radius(self._centre)).any())

    def _screen(self, prices: Array | None, smoothing: float) -> None:
        """Set aside what cannot matter near some prices, or without them take everything back."""
        structure, self._centre = self._structure, prices
        structure.working = WorkingSet.whole(structure.batches, structure.count)
        if prices is not None:
            structure.working = screened(structure.groups, prices, self._radius(prices), smoothing)

    def _recover(self, prices: Array, smoothing: float, totals: Totals) -> None:
        """Free more and more choices, for as long as that narrows the bracket fast."""
        structure, are_tied = self._structure, totals.doubtful > 2 * self._free
        recovery = Recovery(
            structure, self._newton, prices, smoothing, totals.hessian, are_tied=are_tied
        )
        has_linear = any(batch.is_linear for batch in self._structure.batches)
        for doublings in range(3 if has_linear else 1):
            try:
                shares, found = recovery.improve(self._free << doublings)
            except StalledError:
                return
            self._limits.count_round()
            self._certify(shares, found, smoothing)
            if self._certifier.is_accurate or self._limits.is_late:
                return

    def _certify(self, shares: Array, found: MasterSolution, smoothing: float) -> None:
        structure, form = self._structure, self._structure.form
        prices = found.prices * self._certifier.has_objective
        multipliers, separable = structure.multipliers(prices, 1e-3 * smoothing)
        # The sets' own oracles keep their limits, so those need no price.
        own = np.r_[prices[: structure.shared.size], np.zeros(structure.choices.equal.size)]
        x, ordinary = structure.point(shares), found.inputs[structure.shared.size - form.priced :]
        np.clip(x, *form.model.actions.bounds(), out=x)
        inputs = np.r_[x, ordinary] if ordinary.size else x
        slack = structure.choices.excess(shares)
        discrete = separable + form.oracle_value(multipliers) - structure.constant(own)
        for share in (1.0, 1e-2, 1e-4):
            if (solution := self._convex_side(own, found.inputs, share)) is None:
                if share == 1:
                    raise StalledError
                return
            whole = replace(solution, rows=np.r_[multipliers, solution.rows], solver="CLARABEL")
            candidate = Candidate(inputs, multipliers, [], slack, whole)
            self._certifier.offer(candidate, solution.floor + discrete, "decomposition")
            bracket = self._certifier.best.optimum
            if self._certifier.is_accurate or bracket is None:
                return
            if 4 * solution.error < bracket.upper - bracket.lower:
                return

    def _convex_side(self, prices: Array, centre: Array, share: float) -> Solution | None:
        """Solve it in units of a share of its range, which makes the solver's error as small."""
        small, point = self._structure.small, self._certifier.best.point
        if share == 1 or point is None:
            return convex_side(small, prices, Rescaling(), None)
        box = zoomed(completed_box(small.program, small.typical), centre, share)
        size = max(abs(point.value), share * share * self._newton.unit)
        return convex_side(replace(small, typical=box), prices, Rescaling(None, share, size), None)

    def _require_no_ray(self, direction: Array) -> None:
        """Raise if the dual function of the rows alone rises for ever in this direction."""
        structure, small = self._structure, self._structure.small
        ray = np.maximum(direction, small.floor)
        ray /= np.abs(ray) @ self._newton.sizes
        if not np.isfinite(ray).all():
            return
        level = replace(
            small, program=replace(small.program, objective=Affine.zero(1, small.program.width))
        )
        if (solution := convex_side(level, ray, Rescaling(), None)) is not None:
            smoothing = 1e-7 / sum(batch.firsts.size for batch in structure.batches)
            least = each(lambda batch: batch.least_rows(ray, smoothing), structure.batches)
            rise = solution.floor + sum(least)
            require_no_rise(structure.form, structure.spread(ray), rise, structure.rounding(ray))
