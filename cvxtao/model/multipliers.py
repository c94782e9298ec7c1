"""Turns a form's multipliers into the user's, and the user's into a form's."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, Indices, Shape, frozen, join
from cvxtao.model.form import Form
from cvxtao.model.keyed import Keyed
from cvxtao.model.model import Model


def model_rows(form: Form, multipliers: Array) -> Array:
    """Return the multiplier of each row of the model, given those of the form's leading rows."""
    origin = form.origin[: multipliers.size]
    rows = np.zeros(len(form.model.program.rows))
    rows[origin[origin >= 0]] = multipliers[: origin.size][origin >= 0]
    return frozen(rows)


def rows_alike(model: Model, values: Array, other: Model) -> Array:
    """Carry a value for each row to another model, for the constraints that both have."""
    pairs = zip(model.statement.constraints, model.places, strict=True)
    known, found = {c.id: place for c, place in pairs}, np.zeros(len(other.program.rows))
    for constraint, place in zip(other.statement.constraints, other.places, strict=True):
        if isinstance(place, slice) and constraint.id in known:
            found[place] = values[known[constraint.id]]
    return found


def by_key(keys: Indices, values: Array, wanted: Indices, otherwise: Array | float = 0.0) -> Array:
    """Carry values along their last axis from one form's keys to another's."""
    _, sources, places = np.intersect1d(keys, wanted, return_indices=True)
    moved = np.full((*values.shape[:-1], wanted.size), otherwise, dtype=float)
    moved[..., places] = values[..., sources]
    return moved


def by_constraint(model: Model, multipliers: Callable[[], tuple[Array, Sequence[Any]]]) -> Keyed:
    """Present the multipliers of the rows and of the cones as CVXPY's ``dual_value`` does."""
    shapes = [constraint.shape for constraint in model.statement.constraints]
    return Keyed(model.constraints, partial(_dual_value, model.places, shapes, multipliers))


def _dual_value(
    places: list[slice | int],
    shapes: list[Shape],
    multipliers: Callable[[], tuple[Array, Sequence[Any]]],
    index: int,
) -> Any:
    place, (rows, cones) = places[index], multipliers()
    if isinstance(place, slice):
        return rows[place].reshape(shapes[index])[()]
    dual = cones[place]
    return [np.array(part) for part in dual] if isinstance(dual, list) else np.array(dual)


def read_multipliers(
    model: Model, multipliers: Mapping[Any, Any], prices: Mapping[Any, Any]
) -> tuple[Array, Array]:
    """Return the paper's w and z from the mappings of an earlier result."""
    rows = np.zeros(len(model.program.rows))
    try:
        for constraint, place in zip(model.statement.constraints, model.places, strict=True):
            if isinstance(place, slice):
                rows[place] = np.ravel(multipliers[constraint])
        z = join(prices[key] for key in (*model.statement.decisions, *model.statement.averages))
    except KeyError:
        raise ValueError(
            "start comes from a problem with other decisions or constraints. Pass a result or "
            "reference of this problem."
        ) from None
    return rows[model.priced], z
