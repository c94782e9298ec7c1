"""Every use of Numba that its documentation does not promise.

`tests/base/test_numba_internals.py` fails when one of them stops working.
"""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any

import numba

from cvxtao.base import sealed

#: The options that compile a function without reference counts, and so without allocation.
WITHOUT_RUNTIME: dict[str, Any] = {"_nrt": False}


def cache_on_disk(dispatcher: Any) -> None:
    """Do what ``cache=True`` does, but with checksums. Numba's own cache runs damaged code."""
    # With no folder to write in, or with a Numba that has changed, each process compiles anew.
    with contextlib.suppress(AttributeError, ImportError, OSError, RuntimeError, TypeError):
        dispatcher._cache = _checked_cache(dispatcher.py_func)


def _checked_cache(function: Any) -> Any:
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps

    class CheckedCache(FunctionCache):  # type: ignore[misc]
        def save_overload(self, *arguments: Any) -> None:
            with contextlib.suppress(OSError):  # A full disk must not cost the compiled code.
                super().save_overload(*arguments)

    cache = CheckedCache(function)
    if not hasattr(cache, "_cache_file"):
        raise AttributeError("Numba would go on using files without a checksum.")
    stem = Path(cache.cache_path, cache._impl.filename_base)
    cache._cache_file = _Entries(stem, cache._impl.locator.get_source_stamp(), dumps)
    return cache


class _Entries:
    """Stands in for Numba's `IndexDataCacheFile`, with one sealed file for each key.

    There is no index. Numba numbers the files in its own without a lock, so two processes that
    compile for different types or processors can each be handed the other's code.
    """

    def __init__(self, stem: Path, source_stamp: Any, dumps: Any) -> None:
        self._stem, self._dumps = stem, dumps
        self._origin = (numba.__version__, source_stamp)

    def load(self, key: Any) -> Any:
        data = sealed.read(self._path(key), repr((self._origin, key)))
        if data is None:
            return None
        try:
            stored_key, entry = pickle.loads(data)
        except (AttributeError, ImportError):  # It names a class that has since moved.
            return None
        # Types that differ can print alike.
        return entry if stored_key == key else None

    def save(self, key: Any, entry: Any) -> None:
        sealed.write(self._path(key), repr((self._origin, key)), self._dumps((key, entry)))

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.nbc")
