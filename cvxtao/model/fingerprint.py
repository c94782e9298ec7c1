"""A few numbers that tell one model from another, by what it means and not by how it is stored."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxtao.base.arrays import Array, join
from cvxtao.errors import Error
from cvxtao.model.model import Model
from cvxtao.model.slot_map import SlotMap
from cvxtao.sets.base import DecisionSet, is_builtin, listing_of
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
            groups += [_extreme(part, seed) for part in filter(is_builtin, alternatives(members))]
    if model.statement.signals:
        groups.append(_outputs(model.slot_map, _data(model)))
    return _summed(groups)


def set_fingerprint_of(model: Model, maps: Sequence[SlotMap], more: Sequence[Any]) -> Array:
    """Return such pairs for the sets beyond their hulls and under signals, and for some rules."""
    data, groups = _data(model), list(more)
    groups += [_outputs(slot_map, data) for slot_map in maps]
    # A signal may be a bound, a mask or a count, and only some data leaves a set any member.
    trials = [data, *({k: np.ceil(n * v) for k, v in data.items()} for n in (1, 3))]
    trials.append({key: 1.0 * (values > 0.3) for key, values in data.items()})
    for sets in model.slot_sets:
        for trial in trials if sets.signals else trials[:1]:
            with contextlib.suppress(Error, ValueError):
                groups += [g for part in alternatives(sets.at(trial)) for g in _members(part)]
    return _summed(groups)


def _members(members: DecisionSet) -> list[Any]:
    """Return some extreme members, and what levels each entry has between its bounds."""
    if not is_builtin(members):
        return []
    levels = np.sort(listing_of(members).members, axis=0)
    is_new = np.diff(levels, axis=0, prepend=-np.inf) > 0
    return [*(_extreme(members, seed) for seed in (1, 2, 3)), (np.abs(levels) * is_new).sum(axis=0)]


def _extreme(members: DecisionSet, seed: int) -> Array:
    cost = _pattern(int(np.prod(members.shape)), seed) - (0.1, 0.5, 0.9)[seed - 1]
    return np.asarray(cost * np.ravel(members.argmin(cost.reshape(members.shape))))


def _data(model: Model) -> dict[int, Array]:
    signals = enumerate(model.statement.signals)
    return {s.id: _pattern(s.size, 4 + n).reshape(1, *s.shape) for n, s in signals}


def _outputs(slot_map: SlotMap, data: dict[int, Array]) -> Array:
    features = np.nan_to_num(slot_map.features(data, 1), posinf=0.0, neginf=0.0)
    return slot_map.extended(features, _pattern(slot_map.width, 1)[None, :])


def _summed(groups: Sequence[Any]) -> Array:
    flat = [np.ravel(group).astype(float) for group in groups]
    return join([[values @ _pattern(values.size, 0), np.abs(values).sum()] for values in flat])


def is_same_fingerprint(first: Array, second: Array) -> bool:
    """Say whether two fingerprints agree, up to rounding."""
    if first.shape != second.shape:
        return False
    return bool((np.abs(first - second) <= 1e-9 * np.repeat(first[1::2], 2)).all())
