"""Holds a result's `breaches` against the rules as NumPy has them."""

import numpy as np


def wrong_breaches(result, rules, schedule):
    """Return what is wrong with the breaches of one schedule of members, or an empty string."""
    breaches, names = result.breaches, {rule.name for rule in rules if rule.kind != "runs"}
    if not all(breach.amount > 0 and isinstance(breach.rule, str) for breach in breaches):
        return f"malformed: {breaches}"
    if sorted({breach.slot for breach in breaches}) != result.invalid.tolist():
        return f"invalid is {result.invalid}, with {breaches}"
    runs = [rule for rule in rules if rule.kind == "runs"]
    found = [breach for breach in breaches if breach.rule not in names]
    if not _are_those_of_runs(found, runs, schedule):
        return f"Runs has {found}"
    for rule in (rule for rule in rules if rule.kind != "runs"):
        found = [breach for breach in breaches if breach.rule == rule.name]
        if not _are_those_of(found, rule, schedule):
            return f"{rule.name} has {found}, for an excess of {rule.excess(schedule)[0]}"
    return ""


def _are_those_of_runs(found, runs, schedule):
    broken = np.zeros(schedule.on.shape[1:], bool)
    for rule in runs:
        broken |= rule.excess(schedule)[0]
    is_scalar = broken.shape[1] == 1
    expected = {
        (slot, None if is_scalar else entry) for slot, entry in np.argwhere(broken).tolist()
    }
    shown = {(breach.slot, breach.entry) for breach in found}
    if schedule.cyclic:  # A run that wraps has no one first slot, so only its switch is named.
        return {entry for _, entry in shown} == {entry for _, entry in expected}
    return shown == expected


def _are_those_of(found, rule, schedule):
    excess = rule.unit * rule.excess(schedule)[0]
    if bool(found) != rule.is_broken(schedule)[0]:
        return False
    if rule.has_variables or not found:  # Other values of the variables would break other rows.
        return True
    if rule.kind == "function":
        return np.isclose(max(breach.amount for breach in found), excess.max(), 1e-5, 0)
    expected = {
        (slot, entry[0] if entry else None): excess[(slot, *entry)]
        for slot, *entry in np.argwhere(excess > 1e-9 * rule.unit).tolist()
    }
    shown = {(breach.slot, breach.entry): breach.amount for breach in found}
    is_same = len(found) == len(expected) and shown.keys() == expected.keys()
    return is_same and all(np.isclose(shown[key], expected[key], 1e-5, 0) for key in shown)
