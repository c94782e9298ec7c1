"""Picks an engine."""

from collections.abc import Callable
from typing import Any

from cvxtao.engines.compiled.engine import CompiledEngine
from cvxtao.engines.direct.engine import DirectEngine
from cvxtao.engines.parametrized import CvxpyEngine
from cvxtao.engines.protocol import CannotServeError, Engine
from cvxtao.errors import ModelError
from cvxtao.model.form import Form

#: The fastest first.
_ENGINES: dict[str, Callable[[Form, str | None], Engine]] = {
    "compiled": CompiledEngine,
    "direct": DirectEngine,
    "cvxpy": CvxpyEngine,
}


def read_engine(name: Any) -> str:
    """Check an ``engine=`` argument."""
    if not isinstance(name, str) or name not in ("auto", *_ENGINES):
        raise ValueError(f"engine must be 'auto' or one of {', '.join(_ENGINES)}, not {name!r}.")
    return name


def build_engine(form: Form, name: str, solver: str | None) -> tuple[Engine, str]:
    """Return the named engine, or the fastest that is exact for the form, and the reason."""
    passed_over: list[str] = []
    for candidate in _ENGINES if name == "auto" else [name]:
        try:
            engine = _ENGINES[candidate](form, solver)
        except CannotServeError as obstacle:
            passed_over.append(f"the {candidate} engine cannot serve this model: {obstacle}")
        else:
            fastest = "; ".join(passed_over) or "the fastest, and exact for this model"
            return engine, fastest if name == "auto" else "as asked"
    reasons = "; ".join(passed_over)
    raise ModelError(f"{reasons[0].upper()}{reasons[1:]}. Use engine='auto'.")
