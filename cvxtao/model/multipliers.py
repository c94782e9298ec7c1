"""Turns a form's multipliers into the user's, and the user's into a form's."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, frozen, join
from cvxtao.model.form import Form
from cvxtao.model.keyed import Keyed
from cvxtao.model.model import Model


def model_rows(form: Form, multipliers: Array) -> Array:
    """Return the multiplier of each row of the model, given those of the form's leading rows."""
    origin = form.origin[: multipliers.size]
    rows = np.zeros(len(form.model.program.rows))
    rows[origin[origin >= 0]] = multipliers[: origin.size][origin >= 0]
    return frozen(rows)


def by_constraint(model: Model, rows: Array, cones: Sequence[Any]) -> Keyed:
    """Present multipliers as CVXPY's ``dual_value`` does."""

    def value_at(index: int) -> Any:
        place = model.places[index]
        if isinstance(place, slice):
            return rows[place].reshape(model.statement.constraints[index].shape)[()]
        dual = cones[place]
        return [np.array(part) for part in dual] if isinstance(dual, list) else np.array(dual)

    return Keyed(model.constraints, value_at)


def read_multipliers(
    model: Model, multipliers: Mapping[Any, Any], prices: Mapping[Any, Any]
) -> tuple[Array, Array]:
    """Return the paper's w and z from the mappings of an earlier result."""
    rows = np.zeros(len(model.program.rows))
    try:
        for constraint, place in zip(model.statement.constraints, model.places, strict=True):
            if isinstance(place, slice):
                rows[place] = np.ravel(multipliers[constraint])
        z = join(prices[decision] for decision in model.statement.decisions)
    except KeyError:
        raise ValueError(
            "start comes from a problem with other decisions or constraints. Pass a result or "
            "reference of this problem."
        ) from None
    return rows[model.priced], z
