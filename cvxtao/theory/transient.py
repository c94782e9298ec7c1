"""Finds the slot at which a run's transient phase ended."""

import numpy as np

from cvxtao.algorithm.compiled import frame_maker
from cvxtao.algorithm.step import Step
from cvxtao.base.arrays import Array
from cvxtao.engines.choice import build_engine
from cvxtao.results.duals import DualPath
from cvxtao.results.records import Summary
from cvxtao.theory.assumptions import DualOptimum


def transient_end(dual: DualOptimum, run: Summary, path: DualPath, radius: float) -> int | None:
    """Find by bisection when the multipliers entered a ball around λ* that they cannot leave."""

    def is_inside(multipliers: Array) -> bool:
        return bool(np.linalg.norm(multipliers - dual.multipliers) <= radius)

    high = min(
        (slot for slot, iterate in path.iterates.items() if is_inside(iterate)), default=None
    )
    if not high:
        return high
    engine, _ = build_engine(dual.form, run.engine, run.details.solver)
    make_frame = frame_maker(Step(dual.form, engine))
    low = max(slot for slot in path.iterates if slot < high)
    multipliers = path.iterates[low]
    while high - low > 1:
        middle = (low + high) // 2
        frame = make_frame(low, multipliers, np.full(multipliers.size, path.V))
        while frame.stop < middle:
            frame.advance(middle - frame.stop)
        if is_inside(frame.sums.multipliers):
            high = middle
        else:
            low, multipliers = middle, frame.sums.multipliers
    return high
