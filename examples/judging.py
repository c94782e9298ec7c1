"""Judges two common GPU schedulers, round robin and the greedy rule, against the optimum."""

import cvxpy as cp
import numpy as np
from gpu_sharing import SPEEDS

import cvxtao as tao

KINDS, COUNTS, ROUNDS = ["old", "middle", "new"], [2, 1, 1], 24

# The kind of each GPU, the fastest first.
GPUS = np.repeat(range(len(KINDS)), COUNTS)[::-1]


def build(speeds) -> tao.Problem:
    """Maximise the least speed, with no job on the new GPU for more than 40% of the rounds."""
    actions = tao.sets.Assignment(speeds.shape, column_capacity=COUNTS)
    share = tao.Decision(actions, name="share", labels=[list(SPEEDS), KINDS])
    slowest = cp.min(cp.sum(cp.multiply(speeds, share), axis=1)).set_label("the slowest speed")
    cap = (share[:, -1] <= 0.4).set_label("time on the new GPU")
    return tao.Problem(cp.Maximize(slowest), [cap], name="GPU sharing")


def round_robin(speeds) -> np.ndarray:
    """Move every job on by one GPU in each round."""
    log = np.zeros((ROUNDS, *speeds.shape))
    for turn, slot in enumerate(log):
        slot[(turn + np.arange(len(GPUS))) % len(speeds), GPUS] = 1
    return log


def greedy(speeds) -> np.ndarray:
    """Give the fastest GPUs to the jobs that are furthest behind."""
    log, done = np.zeros((ROUNDS, *speeds.shape)), np.zeros(len(speeds))
    for slot in log:
        slot[np.argsort(done, kind="stable")[: len(GPUS)], GPUS] = 1
        done += (slot * speeds).sum(axis=1)
    return log


if __name__ == "__main__":
    speeds = np.array(list(SPEEDS.values()))  # Made up, and scaled to each job's own mean.
    speeds /= speeds.mean(axis=1, keepdims=True)
    problem = build(speeds)
    results = {
        "round robin": problem.evaluate(round_robin(speeds)),
        "greedy": problem.evaluate(greedy(speeds)),
        "solve": problem.solve(),
        "plan": problem.plan(ROUNDS),
    }
    print(tao.compare(results))
    print("\nRound robin in full:\n")
    print(results["round robin"])
