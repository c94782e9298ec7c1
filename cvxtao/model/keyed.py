"""Read-only mappings whose keys are CVXPY objects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import cvxpy as cp

from cvxtao.base.arrays import Array, Shape, spans
from cvxtao.base.printing import quoted
from cvxtao.base.signal import PlainAverage


class Keys:
    """Finds a variable or constraint by identity or by name.

    A plain dict will not do, because ``==`` on variables builds a constraint.

    CVXPY's ids are unique within one process only. So a pickle holds just the names, which are
    then the `items`, and an object is recognised by how it prints.
    """

    _by_identity: Mapping[int, int] = {}

    def __init__(self, items: Sequence[Any], *, are_copies: bool = False) -> None:
        self.items = tuple(items)
        self.names = [_name(item, position) for position, item in enumerate(self.items)]
        self._ids = [item.id for item in self.items]
        self._are_copies = are_copies
        self._by_identity = {id(item): at for at, item in reversed(list(enumerate(self.items)))}
        self._positions: dict[int | str, int] = {}
        for position, (name, number) in enumerate(zip(self.names, self._ids, strict=True)):
            self._positions.setdefault(name, position)
            self._positions.setdefault(number, position)
            if isinstance(self.items[position], cp.Constraint):
                self._positions.setdefault(f"constraint {position + 1}", position)

    def find(self, key: Any) -> int:
        """Return the position of a key."""
        if (at := self._by_identity.get(id(key))) is not None:
            return at
        while isinstance(key, PlainAverage):
            key = key.args[0]
        if isinstance(key, str):
            position = self._positions.get(key)
        elif not self._are_copies:
            position = self._positions.get(getattr(key, "id", -1))
        else:
            position = self._look_alike(key)
        if position is None:
            known = ", ".join(f"`{quoted(item, 40)}`" for item in self.items[:6]) or "none"
            raise KeyError(
                f"`{quoted(key)}` is not a key here. Use the very objects that the problem was "
                f"built from, or their names. The keys are: {known}."
            )
        return position

    def first(self, count: int) -> "Keys":
        """Return the first few keys."""
        other = object.__new__(Keys)
        positions = {key: at for key, at in self._positions.items() if at < count}
        own = {"items": self.items[:count], "names": self.names[:count], "_positions": positions}
        own["_by_identity"] = {key: at for key, at in self._by_identity.items() if at < count}
        vars(other).update(vars(self) | own | {"_signatures": self._signatures[:count]})
        return other

    def chosen(self, key: Any) -> int:
        """Return the position of a decision, which may be None if there is only one."""
        if key is None and len(self.names) > 1:
            raise ValueError(f"Say which decision to show: {', '.join(self.names)}.")
        return 0 if key is None else self.find(key)

    @cached_property
    def _signatures(self) -> list[tuple[str, Shape]]:
        return [_signature(item) for item in self.items]

    def _look_alike(self, key: Any) -> int | None:
        if not isinstance(key, cp.Variable | cp.Parameter | cp.Constraint):
            return None
        signatures, wanted, position = (
            self._signatures,
            _signature(key),
            self._positions.get(key.id),
        )
        if position is not None and signatures[position] == wanted:
            return position
        return signatures.index(wanted) if signatures.count(wanted) == 1 else None

    def __getstate__(self) -> dict[str, Any]:
        detached = {"items": tuple(self.names), "_signatures": self._signatures}
        return vars(self) | detached | {"_are_copies": True, "_by_identity": {}}

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _name(item: Any, position: int) -> str:
    if isinstance(item, cp.Variable | cp.Parameter):
        return str(item.name())
    return str(item.label or f"constraint {position + 1}")


def _signature(item: Any) -> tuple[str, Shape]:
    return str(item), item.shape


class Keyed(Mapping[Any, Any]):
    """A mapping that works out each value on request, by a function that must pickle."""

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
    """Where each variable or constraint lies in a flat vector."""

    def __init__(self, keys: Keys, spans: Sequence[slice], shapes: Sequence[Shape]) -> None:
        self.keys, self.spans, self.shapes = keys, spans, shapes

    @staticmethod
    def of(variables: Sequence[cp.Variable], *, are_copies: bool = False) -> "Layout":
        """Lay variables end to end."""
        keys, shapes = Keys(variables, are_copies=are_copies), [v.shape for v in variables]
        return Layout(keys, spans(variable.size for variable in variables), shapes)

    def first(self, count: int) -> "Layout":
        """Return that of the first few keys."""
        if count == len(self.spans):
            return self
        return Layout(self.keys.first(count), self.spans[:count], self.shapes[:count])

    def part(self, flat: Array, position: int) -> Any:
        """Return one key's share of a flat vector, or of each row of a table of them."""
        if flat.ndim == 1 and len(self.shapes[position]) == 1:
            return flat[self.spans[position]]
        part = flat[..., self.spans[position]]
        return part.reshape(flat.shape[:-1] + self.shapes[position])[()]

    def keyed(self, flat: Array) -> Keyed:
        """Present a flat vector by key, read-only."""
        flat = flat.view()
        flat.setflags(write=False)
        return Keyed(self.keys, partial(self.part, flat))
