"""Redraws the four experiments of Supittayapornpong, Huang and Neely, and measures their table.

The paper does not give its V, so each figure uses one at which the transient phase ends shortly
before the slot where the paper restarts its average. Usage: python paper_figures.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from paper import build

import cvxtao as tao

STEPS = 2**18
EPSILONS = np.geomspace(3e-2, 1e-3, 6)
WORKLOADS = {
    "paper-linear": (False, False),
    "paper-quadratic": (True, False),
    "paper-linear+": (False, True),
    "paper-quadratic+": (True, True),
}


def draw(name: str, quadratic: bool, redundant: bool) -> Figure:
    """The objective and the constraints at the running average, from slot 0 and from later."""
    problem, x = build(quadratic, redundant)
    V, restart = (2000, 8192) if quadratic else (1000, 2048)
    result = problem.run(V, STEPS, average="full")
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = figure.subplots(1, 2)
    for start, colour in ((0, "#d9730d"), (restart, "#1f6fb2")):
        totals = result.schedule[x][start:].cumsum(axis=0)
        lengths = np.unique(np.geomspace(16, len(totals), 600).astype(int))
        values, rows = [], []
        for length in lengths:
            x.value = totals[length - 1] / length
            values.append(problem.objective.value)
            rows.append([constraint.expr.value for constraint in problem.constraints])
        panels[0].plot(start + lengths, values, color=colour, label=f"average from slot {start}")
        for row, style in zip(np.transpose(rows), ("-", "--", ":"), strict=False):
            panels[1].plot(start + lengths, row, style, color=colour, linewidth=1.2)
    panels[0].axhline(result.optimum, color="#555555", linewidth=0.8, label="optimum")
    panels[1].axhline(0, color="#555555", linewidth=0.8)
    titles = f"{name}, V = {V}: objective", "each constraint's g, which must not exceed 0"
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xscale="log", xlim=(100, STEPS), xlabel="slots")
        axes.set_title(title, loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False, loc="lower right")
    return figure


def exponents(quadratic: bool, redundant: bool) -> dict[str, float]:
    """The k in steps ~ (1 / ε)^k, for each average, at V = 2 / ε."""
    return tao.sweep(build(quadratic, redundant)[0], "epsilon", EPSILONS).exponents


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    print("Steps to stay within eps grow as (1/eps)^k. The paper's bound on k is in brackets.\n")
    print(f"{'workload':<18}{'full':<12}staggered")
    for name, kind in WORKLOADS.items():
        draw(name, *kind).savefig(folder / f"{name}.png", dpi=110)
        k, bound = exponents(*kind), "none" if kind[1] else 1.5 if kind[0] else 1
        print(f"{name:<18}{k['full']:.2f} (2)    {k['staggered']:.2f} ({bound})")
    print(f"\nThe figures are in {folder}.")
