"""A few numbers that tell one model from another, by what it means and not by how it is stored."""

from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, join
from cvxtao.model.model import Model
from cvxtao.sets.base import is_builtin
from cvxtao.sets.scenarios import alternatives


def _pattern(size: int, seed: int) -> Array:
    """Return irregular numbers in (0, 1) that no library's update can change."""
    counter = np.arange(1, size + 1) + 7919 * seed
    return np.asarray((counter * counter % 1_000_003 * 618_033 % 1_000_003 + 0.5) / 1_000_003)


def fingerprint_of(model: Model) -> Array:
    """Return pairs of a value and the size of its terms. Saved controllers hold these."""
    if model.statement.signals:  # The box of the averages goes with the data.
        model = model.within(np.zeros(model.size), np.ones(model.size))
    program = model.program
    lower, upper = (end.copy() for end in program.domain_box())
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.0) - 1)
    upper = np.where(np.isfinite(upper), upper, np.maximum(lower, 0.0) + 1)
    groups: list[Any] = [
        [model.sign],
        [len(program.rows)],
        program.equal,
        lower,
        upper,
        *model.decisions.shapes,
    ]
    groups += [np.nan_to_num(end, posinf=0.0, neginf=0.0) for end in model.extended_box()]
    for seed in (1, 2, 3):
        terms = program.terms(lower + _pattern(program.inputs, seed) * (upper - lower))
        groups += [program.objective(terms), program.cone_arguments(terms)]
        groups += [program.rows(terms)[place] for place in model.places if isinstance(place, slice)]
        for members in model.actions.sets:
            for part in filter(is_builtin, alternatives(members)):
                cost = _pattern(int(np.prod(part.shape)), seed) - (0.1, 0.5, 0.9)[seed - 1]
                groups.append(cost * np.ravel(part.argmin(cost.reshape(part.shape))))
    if model.statement.signals:
        terms_of = model.slot_map
        data = {
            s.id: _pattern(s.size, 4 + n).reshape(1, *s.shape)
            for n, s in enumerate(model.statement.signals)
        }
        features = np.nan_to_num(terms_of.features(data, 1), posinf=0.0, neginf=0.0)
        groups.append(terms_of.extended(features, _pattern(model.width, 1)[None, :]))
    flat = [np.ravel(group).astype(float) for group in groups]
    return join([[values @ _pattern(values.size, 0), np.abs(values).sum()] for values in flat])


def is_same_fingerprint(first: Array, second: Array) -> bool:
    """Say whether two fingerprints agree, up to rounding."""
    if first.shape != second.shape:
        return False
    return bool((np.abs(first - second) <= 1e-9 * np.repeat(first[1::2], 2)).all())
