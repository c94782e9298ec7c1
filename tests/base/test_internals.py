"""Pins what the library assumes of CVXPY beyond its documentation."""

from functools import partial

import cvxpy as cp
import numpy as np
import osqp
import pytest

import cvxtao as tao
from cvxtao.base import internals, kinds
from cvxtao.base.kinds import kind_of
from cvxtao.convex import homogeneity
from cvxtao.convex.separable import RULES
from cvxtao.theory import enclosure

v = cp.Variable(3)


def test_atoms_have_the_class_names_that_the_tables_use():
    atoms = [
        cp.abs(v), cp.entr(v), cp.exp(v), cp.huber(v), cp.log(v), cp.logistic(v), cp.max(v),
        cp.pos(v), cp.min(v), cp.minimum(v, 0), cp.norm(v, 1), cp.norm(v, "inf"), cp.sqrt(v),
        cp.sum_squares(v), cp.quad_form(v, np.eye(3)),
    ]  # fmt: skip
    assert [kind_of(atom) for atom in atoms] == list(RULES)


def test_atoms_are_sorted_into_linear_elementwise_and_opaque():
    assert internals.is_linear_operator(cp.sum(v))
    assert not internals.is_linear_operator(cp.max(v))
    assert internals.is_elementwise(cp.exp(v))
    assert not internals.is_elementwise(cp.norm1(v))
    assert internals.is_opaque(cp.perspective(cp.sum_squares(v), cp.Variable(nonneg=True)))


def test_an_atom_keeps_its_data_on_new_arguments():
    matrix = cp.Constant(np.array([[1.0, -4.0], [3.0, 2.0]]))
    for make in (
        lambda a: cp.huber(a, 2),
        lambda a: cp.norm(a, 2, axis=1),
        lambda a: cp.power(a, 4),
    ):
        atom = make(cp.Variable((2, 2)))
        np.testing.assert_allclose(
            internals.with_arguments(atom, [matrix]).value, make(matrix).value
        )
        np.testing.assert_allclose(internals.numeric(atom, [matrix.value]), make(matrix).value)
    assert internals.exponent(cp.inv_pos(v)) == -1
    assert internals.huber_width(cp.huber(v, 2)) == 2
    assert internals.reduced_axis(cp.max(matrix, axis=1)) == 1


def test_a_cone_on_new_arguments_is_a_new_constraint():
    cone = cp.PowCone3D(v[0], v[1], v[2], 0.3)
    copy = internals.with_arguments(cone, list(cp.Variable(3)))
    assert copy.id != cone.id
    assert copy.alpha.value == pytest.approx(0.3)


def test_assign_skips_the_check_of_attributes():
    level = cp.Variable(nonneg=True)
    internals.assign(level, np.array(-1.0))
    assert level.value == -1


def test_affine_coefficients_are_flattened_by_rows():
    table, scalar = cp.Variable((2, 3)), cp.Variable()
    expression = 2 * table.T + scalar - np.arange(6).reshape(3, 2)
    matrix, offset = internals.affine_coefficients([expression], [scalar, table])
    scalar.value, table.value = 7.0, np.arange(6.0).reshape(2, 3) ** 2
    np.testing.assert_allclose(
        matrix @ np.r_[7, table.value.ravel()] + offset, expression.value.ravel()
    )


def test_solve_returns_a_poor_status_without_a_warning():
    assert (
        internals.solve(cp.Problem(cp.Minimize(v[0]), [v >= 1, v <= 0]), "CLARABEL", {})[0]
        == "infeasible"
    )
    status, value = internals.solve(cp.Problem(cp.Minimize(v[0] + 2), [v >= 1]), "CLARABEL", {})
    assert (status, value) == ("optimal", pytest.approx(3))


def test_solve_leaves_the_point_and_the_multipliers():
    limit = v >= [1, 2, 3]
    internals.solve(cp.Problem(cp.Minimize(v @ [4, 5, 6]), [limit]), "CLARABEL", {})
    np.testing.assert_allclose([v.value, limit.dual_value], [[1, 2, 3], [4, 5, 6]], rtol=1e-6)


def test_the_scale_of_a_perspective_is_found():
    s = cp.Variable(nonneg=True)
    assert internals.perspective_scale(cp.perspective(cp.sum_squares(v), s)) is s
    assert internals.perspective_scale(cp.sum_squares(v)) is None


def test_an_interrupt_that_osqp_has_caught_is_raised_again(monkeypatch):
    solve = osqp.OSQP.solve

    def interrupted(solver, **options):
        answer = solve(solver, **options)
        answer.info.status, answer.info.status_val = "interrupted", osqp.SolverStatus.OSQP_SIGINT
        return answer

    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        internals.solve(cp.Problem(cp.Minimize(v[0]), [v >= 1]), "OSQP", {"polishing": False})


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_conic_data_has_equalities_first_and_known_columns(solver):
    problem = cp.Problem(cp.Minimize(v @ [1, 2, 3] + 5), [cp.norm(v) <= 9, v[0] == 4])
    data = internals.ConicData(problem, solver)
    assert data.cost[data.columns(v)].tolist() == [1, 2, 3]
    assert (data.offset, data.equalities, data.inequalities, data.second_order) == (5, 1, 1, [4])
    assert data.limits[0] / data.matrix[0, data.columns(v)[0]] == 4
    assert (data.scs_cones()["z"], len(data.clarabel_cones())) == (1, 3)


@pytest.mark.parametrize(
    "table",
    [RULES, homogeneity._RULES, enclosure._BY_THE_LARGEST, enclosure._BY_THE_TOTAL],
    ids=["separable", "scaling", "by the largest", "by the total"],
)
def test_every_key_of_a_table_is_an_atom(table):
    for name in table:
        for atom in kinds.examples()[name]:
            assert isinstance(atom, cp.atoms.atom.Atom)
            assert kind_of(atom) == name


def test_no_two_names_share_a_class():
    assert all(kind_of(item) == name for name, items in kinds.examples().items() for item in items)


def test_an_atom_is_still_known_when_its_class_is_renamed(request):
    huber = type(cp.huber(v))
    request.addfinalizer(partial(setattr, huber, "__name__", huber.__name__))
    huber.__name__ = "HuberAtom"
    kinds._names.cache_clear()
    x = tao.Decision(tao.sets.Binary())
    result = tao.Problem(cp.Minimize(cp.huber(x + 1)), [x >= 0.5]).solve(engine="compiled")
    assert result.optimum == pytest.approx(2)


def test_an_identity_keeps_its_class_and_its_meaning():
    class Marked(internals.Identity):
        pass

    marked = Marked(2 * v)
    assert type(marked.copy([v])) is Marked
    assert cp.Problem(cp.Minimize(cp.sum(marked)), [v >= 1]).solve() == pytest.approx(6)


def test_a_sum_of_the_largest_tells_how_many():
    assert internals.count_summed(cp.sum_largest(v, 2)) == 2


def test_reserved_ids_are_not_given_out():
    far = cp.Variable(var_id=cp.Variable().id + 1000)
    internals.reserve_ids([far])
    assert cp.Variable().id > far.id


def test_an_affine_atom_is_told_from_a_product_of_two_variables():
    assert all(map(internals.is_affine_atom, [cp.sum(cp.exp(v)), 2 * v, v / 2, np.ones(3) @ v]))
    assert not any(map(internals.is_affine_atom, [cp.multiply(v, v), v @ v, 1 / v, cp.abs(v)]))


def test_an_atoms_curvature_is_its_own_whatever_its_arguments_are():
    atoms = [cp.abs(cp.log(v)), cp.log(cp.abs(v)), -cp.exp(v), cp.multiply(v, v)]
    found = [[internals.curves_upward(atom, direction) for direction in (1, -1)] for atom in atoms]
    assert found == [[True, False], [False, True], [True, True], [False, False]]


def test_monotonicity_follows_the_signs_of_the_arguments():
    atoms = [cp.exp(v), -v, cp.abs(v), cp.abs(cp.exp(v)), cp.abs(-cp.exp(v)), cp.maximum(v, 0)]
    assert list(map(internals.monotonicity, atoms)) == [[1], [-1], [0], [1], [-1], [1, 1]]
    weights = [tao.Signal([1, 2], nonneg=True), tao.Signal([1, 2]), cp.Constant(-2)]
    assert [internals.monotonicity(cp.multiply(w, v[0]))[1] for w in weights] == [1, 0, -1]
