"""Prints an expression on one short line, by its labels, with large data shown by its shape."""

import re
from typing import Any

import cvxpy as cp
import numpy as np

from cvxtao.base import internals
from cvxtao.base.arrays import dense
from cvxtao.base.kinds import kind_of
from cvxtao.base.text import printable

_MOST_NUMBERS, _MOST_TERMS, _DEEPEST = 4, 4, 8
_INFIX = {"Inequality": "<=", "Equality": "==", "divide": "/", "matmul": "@", "multiply": "*"}
_POWERS = {2: "square", 0.5: "sqrt", -1: "inv_pos"}
# These change nothing that a reader cares about.
_TRANSPARENT = ("PlainAverage", "broadcast_to", "promote", "reshape")


def quoted(item: Any, limit: int = 70) -> str:
    """Show an expression, objective or constraint, leaving out inner parts until it is short."""
    if not isinstance(item, cp.Expression | cp.Constraint | cp.Minimize | cp.Maximize):
        return printable(str(item), limit)
    for depth in range(_DEEPEST, 0, -1):
        if len(text := _shown(item, depth)) <= limit:
            break
    return printable(text, limit)


def without_data(text: str) -> str:
    """Drop the shapes that stand for large data, for a reader who wants only a name."""
    data = r"<[\dx]+ (?:numbers|matrix)>"
    text = re.sub(rf"^{data} <= (.*)", r"the floor on \1", text)
    text = re.sub(rf"(.*) <= {data}$", r"the limit on \1", text)
    text = re.sub(rf"(.*) == {data}$", r"the target for \1", text)
    return re.sub(data, "data", text)


def atom_name(atom: Any) -> str:
    """Return an atom's name as users write it."""
    if (kind := kind_of(atom)) == "power" and atom.p.value is not None:
        return _POWERS.get(internals.exponent(atom), kind)
    return kind


def _shown(item: Any, depth: int) -> str:
    if isinstance(item, cp.Minimize | cp.Maximize):
        sense = "minimize" if isinstance(item, cp.Minimize) else "maximize"
        return f"{sense} {getattr(item, 'label', None) or _shown(item.args[0], depth)}"
    if isinstance(item, cp.Expression) and getattr(item, "label", None):
        return str(item.label)
    if isinstance(item, cp.Constant):
        return _data(item)
    if isinstance(item, cp.Variable | cp.Parameter):
        return str(item.name())
    kind = kind_of(item)
    if kind in _TRANSPARENT:
        return _shown(item.args[0], depth)
    if kind == "index":
        return _operand(item.args[0], depth) + _subscript(item)
    if depth == 0 or isinstance(item, cp.Problem):
        return "..."
    if kind == "add":
        return _sum(item.args, depth)
    if kind == "negative" and _is_against_zero(item.args[0], "minimum"):
        return f"neg({_shown(item.args[0].args[0], depth - 1)})"
    if _is_against_zero(item, "maximum"):
        return f"pos({_shown(item.args[0], depth - 1)})"
    if kind == "negative":
        return f"-{_operand(item.args[0], depth)}"
    if kind == "transpose":
        return f"{_operand(item.args[0], depth)}.T"
    if kind in _INFIX:
        show = _shown if isinstance(item, cp.Constraint) else _operand
        return f" {_INFIX[kind]} ".join(show(side, depth - 1) for side in item.args)
    return _call(item, depth)


def _is_against_zero(item: Any, kind: str) -> bool:
    """CVXPY makes `pos` and `neg` of such atoms."""
    if kind_of(item) != kind or len(item.args) != 2 or item.label:
        return False
    return isinstance(zero := item.args[1], cp.Constant) and not zero.shape and zero.value == 0


def _operand(item: Any, depth: int) -> str:
    while kind_of(item) in _TRANSPARENT and not item.label:
        item = item.args[0]
    text = _shown(item, depth)
    return f"({text})" if kind_of(item) == "add" and not item.label and depth else text


def _sum(terms: list[Any], depth: int) -> str:
    text = _shown(terms[0], depth - 1)
    for term in terms[1:_MOST_TERMS]:
        shown = _shown(term, depth - 1)
        text += f" - {shown[1:]}" if shown.startswith("-") else f" + {shown}"
    return text + " + ..." * (len(terms) > _MOST_TERMS)


def _call(item: Any, depth: int) -> str:
    name, arguments = atom_name(item), list(item.args)
    if name == "perspective":
        arguments = [item.f, arguments[0]]
    elif (
        name == "quad_over_lin"
        and isinstance(arguments[1], cp.Constant)
        and np.all(arguments[1].value == 1)
    ):
        name, arguments = "sum_squares", arguments[:1]
    parts = [_shown(argument, depth - 1) for argument in arguments[:_MOST_TERMS]]
    parts += ["..."] * (len(arguments) > _MOST_TERMS)
    if name == "power":
        parts.append(_shown(item.p, depth))
    elif name == "pnorm":
        name, parts = "norm", parts + [str(item.p)] * (item.p != 2)
    if isinstance(item, cp.Expression) and (axis := internals.reduced_axis(item)) is not None:
        parts.append(f"axis={axis}")
    return f"{name}({', '.join(parts)})"


def _data(constant: cp.Constant) -> str:
    if (name := internals.given_name(constant)) is not None:
        return name
    if constant.size > _MOST_NUMBERS or constant.ndim > 1:
        what = "matrix" if constant.ndim == 2 else "numbers"
        return f"<{'x'.join(map(str, constant.shape))} {what}>"
    values = [f"{value:.6g}" for value in np.ravel(dense(constant.value))]
    return f"[{', '.join(values)}]" if constant.ndim else values[0]


def _subscript(item: Any) -> str:
    key, axes = internals.subscript(item), getattr(item.args[0], "_axes", None)
    parts = []
    for number, part in enumerate(key if isinstance(key, tuple) else (key,)):
        if isinstance(part, slice):
            ends = ["" if end is None else str(end) for end in (part.start, part.stop)]
            parts.append(":".join(ends + [str(part.step)] * (part.step is not None)))
        elif isinstance(part, int | np.integer):
            parts.append(axes[number].text(int(part)) if axes else str(part))
        else:
            is_short = isinstance(part, list) and np.size(part) <= _MOST_NUMBERS
            parts.append(str(part) if is_short or part is None else "...")
            axes = None  # The later parts may stand for other axes than their place says.
    return f"[{', '.join(parts)}]"
