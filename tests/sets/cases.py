"""Small sets beside a listing of their members, made without the set's help."""

import itertools

import numpy as np

from cvxtao import sets
from tests.checks import binary_arrays


def points(random):
    listed = random.integers(-3, 4, size=(5, 2, 2))
    return sets.Points(listed), listed


def grid(random):
    levels = random.choice(np.arange(-4, 5), 3, replace=False)
    return sets.Grid(levels, 3), list(itertools.product(levels, repeat=3))


def binary(random):
    return sets.Binary((2, 2)), binary_arrays((2, 2))


def one_hot(random):
    return sets.OneHot((2, 3)), binary_arrays((2, 3), lambda p: (p.sum(axis=1) == 1).all())


def assignment(random):
    shape = [(3, 2), (2, 3), (3, 3)][random.integers(3)]
    exact, allowed = random.random() < 0.4, random.random(shape) < 0.85
    if exact:
        example = (random.random(shape) < 0.5) & allowed
        rows, columns = example.sum(axis=1), example.sum(axis=0)
    else:
        rows, columns = (random.integers(0, random.integers(2, 4), length) for length in shape)
    fits = np.equal if exact else np.less_equal

    def keep(p):
        return (
            fits(p.sum(1), rows).all() and fits(p.sum(0), columns).all() and not p[~allowed].any()
        )

    options = {"row_capacity": rows, "column_capacity": columns, "exact": exact, "allowed": allowed}
    return sets.Assignment(shape, **options), binary_arrays(shape, keep)


def oracle(random):
    listed = np.array(list(itertools.permutations(random.integers(0, 9, 3))), dtype=float)
    return sets.Oracle(lambda cost: listed[np.argmin(listed @ cost)], 3), listed


CASES = [points, grid, binary, one_hot, assignment, oracle]
