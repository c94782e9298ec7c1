"""What an answer remembers of its multipliers, for a warm start and for the paper's bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cvxtao.base.arrays import Array, Indices
from cvxtao.base.deferred import Deferred
from cvxtao.model.fingerprint import fingerprint_of
from cvxtao.model.form import Form


@dataclass(frozen=True, eq=False)
class DualPath:
    """The path of Algorithm 1 as printed.

    Attributes
    ----------
    least_cap : float
        The lowest limit that was put on an entry of g(y).
    iterates : mapping
        The multipliers by slot, at the start of each frame and at the end.
    """

    V: float
    least_cap: float
    iterates: Mapping[int, Array] = field(repr=False)


@dataclass(frozen=True, eq=False)
class DualState:
    """A form's multipliers λ, and enough of that form and its model to recognise them."""

    multipliers: Array
    keys: Indices
    is_lifted: bool
    fingerprint: Deferred[Array]
    path: DualPath | None = None

    @staticmethod
    def of(form: Form, multipliers: Array, path: DualPath | None = None) -> "DualState":
        """Describe these multipliers of a form."""
        fingerprint = Deferred(partial(fingerprint_of, form.model))
        return DualState(multipliers, form.keys, form.is_lifted, fingerprint, path)

    @staticmethod
    def of_a_bound(form: Form, multipliers: Array | None) -> "DualState":
        """Describe the multipliers of a bound, which are NaN if there is none."""
        return DualState.of(
            form, np.full(form.count, np.nan) if multipliers is None else multipliers
        )
