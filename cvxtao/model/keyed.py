"""Read-only mappings whose keys are CVXPY objects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp

from cvxtao.base.arrays import Array, spans
from cvxtao.base.checks import quoted


class Keys:
    """Finds a variable or constraint by identity, and a variable by name too.

    A plain dict will not do, because ``==`` on variables builds a constraint.
    """

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = tuple(items)
        self._positions: dict[int | str, int] = {}
        for position, item in enumerate(self.items):
            self._positions.setdefault(item.id, position)
            if isinstance(item, cp.Variable):
                self._positions.setdefault(item.name(), position)

    def find(self, key: Any) -> int:
        """Return the position of a key."""
        position = self._positions.get(key if isinstance(key, str) else getattr(key, "id", -1))
        if position is None:
            known = ", ".join(f"`{quoted(item, 40)}`" for item in self.items[:6]) or "none"
            raise KeyError(
                f"`{quoted(key)}` is not a key here. Use the very objects that the problem was "
                f"built from, or a decision's name. The keys are: {known}."
            )
        return position


class Keyed(Mapping[Any, Any]):
    """A mapping that works out each value when it is asked for."""

    __slots__ = ("_keys", "_value_at")

    def __init__(self, keys: Keys, value_at: Callable[[int], Any]) -> None:
        self._keys = keys
        self._value_at = value_at

    def __getitem__(self, key: Any) -> Any:
        return self._value_at(self._keys.find(key))

    def __contains__(self, key: object) -> bool:
        try:
            self._keys.find(key)
        except KeyError:
            return False
        return True

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys.items)

    def __len__(self) -> int:
        return len(self._keys.items)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{quoted(key, 40)}: {self[key]!r}" for key in self) + "}"


class Layout:
    """Where each variable lies in a flat vector."""

    def __init__(self, variables: Sequence[cp.Variable]) -> None:
        self.keys = Keys(variables)
        self.spans = spans(variable.size for variable in variables)
        self.shapes = [variable.shape for variable in variables]

    def part(self, flat: Array, position: int) -> Any:
        """Return one variable's share of a flat vector, or of each row of a table of them."""
        part = flat[..., self.spans[position]]
        return part.reshape(flat.shape[:-1] + self.shapes[position])[()]

    def keyed(self, flat: Array) -> Keyed:
        """Present a flat vector by variable, read-only."""
        flat = flat.view()
        flat.flags.writeable = False
        return Keyed(self.keys, lambda position: self.part(flat, position))
