"""Draws the manual's pictures from the code on its pages: ``python docs/pictures.py [PAGE...]``."""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent


def after_each_block(page: Path) -> list[dict]:
    """Run a page's Python, and return its variables as each block leaves them."""
    names, stages = {}, []
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        for block in blocks:
            exec(block, names)
            stages.append(dict(names))
    return stages


def panels(count: int = 1, height: float = 2.6):
    figure = Figure((7.5, height), layout="constrained")
    axes = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def over_time(slot: str, rows: dict) -> Figure:
    """Give each quantity a panel. A state has one value more than there are slots."""
    figure, axes = panels(len(rows), 0.6 + 1.1 * len(rows))
    count = min(map(len, rows.values()))
    for number, (own, (label, values)) in enumerate(zip(axes, rows.items(), strict=True)):
        if len(values) > count:
            own.plot(values, color=f"C{number}")
        else:
            own.stairs(values, color=f"C{number}", fill=number > 0, baseline=0 if number else None)
        own.set_ylabel(label)
        if set(np.unique(values)) <= {0, 1}:
            own.set_yticks([0, 1], ["off", "on"])
    axes[-1].set(xlabel=slot, xlim=(0, count))
    return figure


def path_of(result, state) -> np.ndarray:
    return np.r_[result.schedule[state], result.schedule[state.next][-1]]


def bars(labels, heights: dict, unit: str, axis: str = "") -> Figure:
    figure, (own,) = panels()
    places, width = np.arange(len(labels)), 0.8 / len(heights)
    for number, (name, values) in enumerate(heights.items()):
        own.bar(places + (number + 0.5) * width - 0.4, values, width, label=name)
    own.set(xticks=places, xticklabels=labels, ylabel=unit, xlabel=axis)
    figure.legend(loc="outside upper center", ncols=len(heights), frameon=False)
    return figure


def battery(page, *_):
    plan = page["plan"]
    rows = {"price": page["prices"], "power, kW": plan.schedule["power"]}
    return over_time("hour", rows | {"charge, kWh": path_of(plan, page["charge"])})


def pandas(*stages):
    page = stages[-1]
    plan, rows = page["plan"], {"price": page["tariff"]}
    rows |= dict(zip(page["pumps"].index, plan.schedule["on"].T, strict=True))
    return over_time("hours from 1 March", rows | {"level": path_of(plan, page["level"])})


def machine(_, page):
    ways = {way: page[way].schedule["pump"] for way in ("plan", "live")}
    return over_time("hour", {"price": page["prices"]} | ways)


def budget(page, *_):
    figure, (own,) = panels()
    spent = np.cumsum(page["arriving"] * page["result"].schedule["win"][:, :3], axis=0)
    own.plot(100 * spent / page["budget"], label=["Ann", "Bob", "Cy"])
    own.axhline(100, color="grey", linestyle=":")
    own.set(xlabel="impression", ylabel="budget spent, %")
    own.legend(frameon=False, loc="lower right")
    return figure


def classifier(page):
    group, plain = page["group"], page["fit"](1 - 2.0 * page["label"])
    ways = {"one ordinary classifier": plain, "the mixture": page["odds"]}
    rates = {way: [100 * yes[own].mean() for own in (group, ~group)] for way, yes in ways.items()}
    return bars(["the smaller group", "the larger group"], rates, "accepted, %")


def cluster(page):
    values, won = page["sample"].to_numpy(), page["plan"].average["win"]
    figure, (own,) = panels()
    edges, thresholds = np.geomspace(0.02, 50, 60), page["best"].multipliers[page["shares"]]
    own.hist(values[:, 0], edges, color="lightgrey", label="requests, by value to a bidder")
    for number, name in enumerate(page["bidders"]):
        label = f"{name} wins {won[number]:.0%}, and none below this"
        own.axvline(thresholds[number], color=f"C{number}", label=label)
    own.set(xscale="log", xlabel="value", ylabel="requests")
    figure.legend(loc="outside right center", frameon=False)
    return figure


def log(*stages):
    page = stages[-1]
    ways = {"the log": page["result"], "a plan": page["problem"].plan(3)}
    loads = {way: result.average["duty"] @ [2, 1] for way, result in ways.items()}
    return bars(page["people"], loads, "mean load a week")


def million(page):
    figure, (own,) = panels(height=3.2)
    work, value, centre = (page[name][:4000] for name in ("work", "value", "centre"))
    for is_taken, label, colour in (
        (centre != 0, "goes elsewhere, or is turned away", "lightgrey"),
        (centre == 0, "goes to the first centre", "C0"),
    ):
        own.scatter(work[is_taken, 0], value[is_taken, 0], 4, colour, label=label)
    ends, multiplier = np.array([0.5, 1.5]), page["best"].multipliers[page["limits"]][0]
    own.plot(ends, multiplier * ends, "C1", label="work times the multiplier")
    own.set(xlabel="work at the first centre", ylabel="value there", ylim=(0, 12))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, markerscale=3, fontsize=9)
    return figure


def panel(page, *_):
    figure, (own,) = panels()
    chances, groups = page["best"].point["chance"], page["young"] + 2 * page["rural"]
    order = np.lexsort((groups, chances.round(4)))
    for number, name in enumerate(["neither", "young", "rural", "young and rural"]):
        places = np.flatnonzero(groups[order] == number)
        own.bar(places, 100 * chances[order[places]], label=name)
    own.set(xlabel="volunteers, from the least chance to the greatest", ylabel="chance, %")
    own.legend(frameon=False, ncols=2)
    return figure


def rota(page, *_):
    figure, (own,) = panels(height=2.3)
    duty = page["rota"].schedule["duty"]
    marks = {"day": duty[..., 0], "night": duty[..., 1], "away": ~page["present"][..., 0]}
    for (name, is_marked), colour in zip(marks.items(), ("C1", "C0", "lightgrey"), strict=True):
        days, people = np.nonzero(is_marked)
        own.barh(people, 0.9, left=days - 0.45, color=colour, label=name)
    own.set(yticks=range(5), yticklabels=page["people"], xticks=range(14), xlabel="day")
    own.invert_yaxis()
    figure.legend(loc="outside right center", frameon=False)
    return figure


def queues(*stages):
    return stages[-1]["study"].plot()


def paper(*_):
    sys.path.insert(0, str(DOCS.parent / "examples"))
    return runpy.run_path(str(DOCS.parent / "examples" / "paper_figures.py"))["draw"](
        "paper-linear", False, False
    )


PAGES = {page.stem: page for page in [DOCS / "pandas.md", *sorted(DOCS.glob("tasks/*.md"))]}

if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        drawn = globals()[name](*after_each_block(PAGES[name]))
        drawn.savefig(DOCS / "pictures" / f"{name}.png", dpi=100, metadata={"Software": None})
