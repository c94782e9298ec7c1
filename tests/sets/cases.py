"""Small sets beside a listing of their members, made without the set's help."""

import itertools

import cvxpy as cp
import networkx as nx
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


def cardinality(random):
    least, most = sorted(random.integers(0, 5, 2))
    members = sets.Cardinality(4, at_least=least, at_most=most)
    return members, binary_arrays(4, lambda p: least <= p.sum() <= most)


def tangled_graph(random, nodes, edges):
    """Connected, with labels of several types, and perhaps loops and parallel edges."""
    labels = [("a", 1), "b", 2.5, 7, frozenset(), -1][:nodes]
    graph = nx.MultiGraph([(labels[random.integers(i)], labels[i]) for i in range(1, nodes)])
    graph.add_edges_from((labels[i], labels[j]) for i, j in random.integers(nodes, size=(edges, 2)))
    return graph if random.random() < 0.5 else nx.Graph(graph)


def chosen(items, point):
    return [item for item, flag in zip(items, point, strict=True) if flag]


def independent_sets(random):
    graph = tangled_graph(random, 6, 3)

    def keep(point):
        return not graph.subgraph(chosen(graph.nodes, point)).number_of_edges()

    return sets.IndependentSets(graph), binary_arrays(6, keep)


def matchings(random):
    graph = tangled_graph(random, 5, 3)

    def keep(point):
        ends = [node for edge in chosen(graph.edges, point) for node in edge[:2]]
        return len(ends) == len(set(ends))

    return sets.Matchings(graph), binary_arrays(graph.number_of_edges(), keep)


def spanning_trees(random):
    graph = tangled_graph(random, 4, 3)

    def keep(point):
        tree = nx.MultiGraph([edge[:2] for edge in chosen(graph.edges, point)])
        return len(tree) == 4 and nx.is_tree(tree)

    return sets.SpanningTrees(graph), binary_arrays(graph.number_of_edges(), keep)


def paths(random):
    dag = nx.MultiDiGraph([("s", 1), (1, 3), (3, "t"), (3, "astray")])
    names = ["s", 1, 2, 3, "t"]
    for _ in range(4):
        dag.add_edge(*(names[i] for i in sorted(random.choice(5, 2, replace=False))))
    listed = [
        [edge in path for edge in dag.edges] for path in nx.all_simple_edge_paths(dag, "s", "t")
    ]
    return sets.Paths(dag, "s", "t"), listed


def mixed_integer(random):
    amounts, on = cp.Variable(3, integer=True), cp.Variable(boolean=True)
    sizes, room = random.integers(1, 5, 3), random.integers(3, 8)
    rules = [amounts >= 0, amounts <= 2, sizes @ amounts <= room + 2 * on, amounts[0] >= on]
    cube = np.array(list(itertools.product(range(3), repeat=3)))
    return sets.MixedInteger(amounts, rules), cube[cube @ sizes <= room + 2 * (cube[:, 0] > 0)]


LEAVES = [
    points, grid, binary, one_hot, assignment, cardinality, independent_sets, matchings,
    spanning_trees, paths, mixed_integer,
]  # fmt: skip


def in_the_plane(random, depth):
    """A random set of shape (2,), nested this deep."""
    if depth:
        return [union, minkowski_sum][random.integers(2)](random, depth - 1)
    members, listed = LEAVES[random.integers(len(LEAVES))](random)
    flat = np.array(listed, dtype=float).reshape(len(listed), -1)
    matrix, offset = random.integers(-2, 3, (2, flat.shape[1])), random.integers(-2, 3, 2)
    return sets.Image(members, matrix, offset), np.unique(flat @ matrix.T + offset, axis=0)


def image(random):
    return in_the_plane(random, 0)


def union(random, depth=0):
    (a, first), (b, second) = in_the_plane(random, depth), in_the_plane(random, 0)
    return sets.Union([a, b]), np.vstack([first, second])


def minkowski_sum(random, depth=0):
    (a, first), (b, second) = in_the_plane(random, depth), in_the_plane(random, 0)
    return sets.Sum([a, b]), np.unique((first[:, None] + second).reshape(-1, 2), axis=0)


def product(random):
    (a, first), (b, second) = in_the_plane(random, 0), cardinality(random)
    return sets.Product([a, b]), [np.r_[p, q] for p in first for q in second]


def nested(random):
    inner, listed = in_the_plane(random, 2)
    corner = np.array([[0, 1], [2, 0]])
    return sets.Product([inner, sets.Points(corner)]), [[p, q] for p in listed for q in corner]


CASES = [*LEAVES, oracle, image, union, minkowski_sum, product, nested]
