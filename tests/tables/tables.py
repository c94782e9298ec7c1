"""Small problems and files for the tests of reading logs."""

import cvxpy as cp
import numpy as np

import cvxtao as tao

PEOPLE, ROLES = ["Ann", "Bob", "Zoë"], ["first", "second"]


def problem_of(*decisions):
    return tao.Problem(cp.Minimize(1 + sum(cp.sum_squares(x - 0.3) for x in decisions)))


def lone(members, labels=None):
    return problem_of(tao.Decision(members, name="x", labels=labels))


def judged(problem, schedule):
    return problem.evaluate(schedule, reference=False)


def slots_of(problem, schedule, name="x"):
    return np.asarray(judged(problem, schedule).schedule[name]).tolist()


def saved(folder, content):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
