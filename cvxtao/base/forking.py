"""Keeps a forked child from waiting for threads that only its parent has."""

import importlib
import os
import sys
import threading
import weakref
from functools import cached_property
from typing import Any

# highspy and SciPy each have a copy of HiGHS, with its own workers.
_COPIES_OF_HIGHS = ("highspy._core", "scipy.optimize._highspy._core")
_LOCKS: "weakref.WeakSet[Lock]" = weakref.WeakSet()
_FORKING = threading.local()
_FIRST_PROCESS = os.getpid()


class Lock:
    """A re-entrant lock that a forked child finds free, whichever other thread held it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        #: Whether a fork cut its holder off, and so may have left what it guards half changed.
        self.was_abandoned = False
        _LOCKS.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def renew(self) -> None:
        """Free the lock in a new child, unless the thread that forked holds it."""
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock, self.was_abandoned = threading.RLock(), True


def _stop_highs_workers() -> None:
    """Stop the forking thread's workers. Both processes start new ones when they next solve.

    Each thread has its own scheduler, so a solve in another thread goes on undisturbed. In the
    child it would be too late, since stopping workers takes their locks and joins them.
    """
    for module in _COPIES_OF_HIGHS:
        highs: Any = getattr(sys.modules.get(module), "_Highs", None)
        if hasattr(highs, "resetGlobalScheduler"):
            highs.resetGlobalScheduler(True)


def _modules(*prefixes: str) -> dict[str, Any]:
    return {name: item for name, item in sys.modules.copy().items() if name.startswith(prefixes)}


def _wait_for_compiler() -> None:
    """Let other threads finish importing and compiling kernels, which a child could not resume."""
    for name in _modules("cvxtao."):
        importlib.import_module(name)
    lock = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    if lock is not None:
        lock.acquire()
        _FORKING.compiler = lock


def _release_compiler() -> None:
    if (lock := vars(_FORKING).pop("compiler", None)) is not None:
        lock.release()


def _renew_locks() -> None:
    for lock in _LOCKS:
        lock.renew()
    if sys.version_info < (3, 12):  # There a cached property has one lock for all its instances.
        for module in _modules("cvxtao.", "networkx.classes.").values():
            for owner in vars(module).values():
                for member in vars(owner).values() if isinstance(owner, type) else ():
                    if isinstance(member, cached_property):
                        vars(member)["lock"] = threading.RLock()


def clarabel_options() -> dict[str, int]:
    """Keep a child's Clarabel off its pool of threads, which can be neither stopped nor renewed."""
    return {} if os.getpid() == _FIRST_PROCESS else {"max_threads": 1}


if sys.platform != "win32":
    # Apart, so that one that fails does not skip the others.
    os.register_at_fork(before=_stop_highs_workers)
    os.register_at_fork(
        before=_wait_for_compiler,
        after_in_parent=_release_compiler,
        after_in_child=_release_compiler,
    )
    os.register_at_fork(after_in_child=_renew_locks)
