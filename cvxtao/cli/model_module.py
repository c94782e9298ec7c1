"""The module that a model file runs in. Numba, pickle and `typing` all look it up by name."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from cvxtao.cli import stand_in


@contextlib.contextmanager
def registered(file: str) -> Iterator[ModuleType]:
    """Yield an empty module for a file, with `sys` as a script would find it, and undo that."""
    path = Path(file).resolve()
    saved, known = (sys.argv, list(sys.path)), dict(sys.modules)
    sys.argv, sys.path[:0] = [file], [str(path.parent)]
    importlib.invalidate_caches()
    name = path.stem if _is_importable(path) else stand_in.__name__
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=file, __package__="", __cached__=None)
    try:
        yield module
    finally:
        sys.modules.pop(name, None)
        if name in known:
            sys.modules[name] = known[name]
        _forget_neighbours(path.parent, set(sys.modules) - set(known))
        sys.argv, sys.path[:] = saved


def _is_importable(path: Path) -> bool:
    """Whether the file's own name is free, and would lead another process to this file."""
    if "." in path.stem or path.stem in sys.modules:
        return False
    spec = find_spec(path.stem)
    return spec is not None and spec.origin == str(path)


def _forget_neighbours(folder: Path, imported: set[str]) -> None:
    """Drop what was imported from beside the model, as the next model's may have the same names."""
    for top in [name for name in imported if "." not in name]:
        if not any(Path(place).parent == folder for place in _places_of(top)):
            continue
        family = [name for name in imported if name.partition(".")[0] == top]
        places = [place for name in family for place in _places_of(name)]
        # An extension module cannot be loaded twice.
        if not any(place.endswith(tuple(EXTENSION_SUFFIXES)) for place in places):
            for name in family:
                del sys.modules[name]


def _places_of(name: str) -> list[str]:
    """Return the folders of a package, or the file of a module."""
    spec = getattr(sys.modules[name], "__spec__", None)
    if spec is None:
        return []
    return list(spec.submodule_search_locations or ([spec.origin] if spec.has_location else []))
