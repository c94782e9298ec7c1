"""GPU sharing: in each round a job gets one GPU or none, and the slowest job should be fast."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

# Training steps a second on an old, a middle and a new GPU. The figures are made up.
SPEEDS = {
    "vision": [2.0, 6.5, 11.0],
    "translation": [1.5, 3.0, 4.0],
    "speech": [4.0, 7.0, 8.0],
    "ranking": [20.0, 26.0, 28.0],
    "language": [0.4, 1.6, 3.6],
    "games": [9.0, 10.0, 10.5],
}


def build(speeds, gpus, fair: bool = False) -> tuple[tao.Problem, tao.Decision]:
    """Maximise the least speed or, if ``fair``, the sum of the logs of the speeds."""
    share = tao.Decision(tao.sets.Assignment(speeds.shape, column_capacity=gpus), name="share")
    speed = cp.sum(cp.multiply(speeds, share), axis=1)
    return tao.Problem(cp.Maximize(cp.sum(cp.log(speed)) if fair else cp.min(speed))), share


if __name__ == "__main__":
    speeds = np.array(list(SPEEDS.values()))
    problem, share = build(speeds / speeds.mean(axis=1, keepdims=True), gpus=[2, 1, 1])
    result = problem.solve()
    print(result)
    print("\nShare of the rounds on each kind of GPU:")
    for job, shares in zip(SPEEDS, result.average[share], strict=True):
        print(f"  {job:<12}", *(f"{part:6.1%}" for part in shares))
