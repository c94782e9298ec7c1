"""Finds the slots in which a derived column has no proper value."""

import numpy as np

from cvxtao.base.labels import unlabelled
from cvxtao.base.printing import quoted
from cvxtao.model.derived import Derived
from cvxtao.timeline.slots import Slots
from cvxtao.verdict.breaches import Breaches, breaches_in


def outside_domains(derived: Derived, slots: Slots, cyclic: bool) -> list[Breaches]:
    """Return where a term is the first not to be finite, and where a `previous` fails to wrap."""
    table, found = np.vstack(list(slots.blocks())), []
    if (is_lost := ~np.isfinite(table)).any():
        is_first = is_lost & (is_lost @ derived.inputs_of[: derived.width, : derived.width].T == 0)
        for term, columns in zip(derived.terms, derived.columns, strict=True):
            name = quoted(term.atom)
            shape = term.atom.shape if term.atom.size == term.variable.size else term.variable.shape
            amounts, why = np.where(is_first[:, columns], np.inf, 0.0), f"`{name}` is not finite"
            found += breaches_in(amounts, f"the domain of {name}", unlabelled(shape), why)
    elif cyclic and (own := derived.is_previous).any():
        # A state may depend on its own past, so that no value comes round the cycle to itself.
        ends = table[0, derived.states[own]], table[-1, derived.nexts[own]]
        off = np.abs(ends[0] - ends[1]) * ~np.isclose(*ends, rtol=1e-9, atol=0)
        why = "it does not lead back to the first slot{}"
        found += breaches_in(off.max(keepdims=True)[None], "the cycle", (), why, len(table) - 1)
    return found
