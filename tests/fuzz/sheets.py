"""Makes logs whose data is known, and spells them in the ways that `docs/logs.md` accepts."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import cvxtao as tao
from tests.tables.tables import PEOPLE, ROLES, problem_of

#: Each model's decisions, and the labels of their axes.
MODELS = {
    "box": {"x": [PEOPLE]},
    "one hot": {"x": [PEOPLE]},
    "assignment": {"x": [PEOPLE, ROLES]},
    "two": {"x": [PEOPLE], "y": [["north; east", "l'été"]]},
}
NOTES = ["fine", "", "a, b; c", 'a 5" disk', "two\nlines", "café", "ok\tthen", "swapped"]
ENCODINGS = ["utf-8"] * 6 + ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@cache
def problem_for(model):
    def members(axes):
        shape = tuple(map(len, axes))
        if model == "assignment":
            return tao.sets.Assignment(shape)
        return tao.sets.OneHot(*shape) if model == "one hot" else tao.sets.Box(0, np.ones(shape))

    return problem_of(
        *(
            tao.Decision(members(axes), name=name, labels=axes if len(axes) > 1 else axes[0])
            for name, axes in MODELS[model].items()
        )
    )


@dataclass
class Sheet:
    """A log as cells. Each column has a role, which is a tuple that starts with its kind."""

    model: str
    data: np.ndarray
    roles: list
    header: list
    rows: list
    delimiter: str
    encoding: str
    titles: list


def sheet_of(random):
    model, delimiter = random.choice(list(MODELS)), random.choice(",,;\t|")
    decisions, mark = MODELS[model], random.choice(".." + "," * (1 + (delimiter != ",")))
    slots = [_slot(model, random) for _ in range(random.choice([1, 2, 5, 9, 30]))]
    layout = random.choice([_wide, _long, _labels if model in ("one hot", "assignment") else _wide])
    headings, records = layout(model, slots, random)
    if random.random() < 0.4:
        headings["note",] = "remark"
        records = [record | {("note",): random.choice(NOTES)} for record in records]
    roles = list(headings)
    if random.random() < 0.5:
        random.shuffle(roles)

    def spelt(cell):
        return _name(cell, random) if isinstance(cell, str) else _number(cell, mark, random)

    def cell(role, given):
        return given if role[0] in ("note", "slot", "time") else spelt(given)

    return Sheet(
        model,
        np.array([np.concatenate([slot[name].ravel() for name in decisions]) for slot in slots]),
        roles,
        [spelt(headings[role]) for role in roles],
        [[cell(role, record[role]) for role in roles] for record in records],
        delimiter,
        random.choice(ENCODINGS),
        [["Rota of the ward"]] * (random.choice([0, 0, 1, 3]) * (len(roles) > 1)),
    )


def _slot(model, random):
    slot = {name: np.zeros(list(map(len, axes))) for name, axes in MODELS[model].items()}
    if model == "one hot":
        slot["x"][random.randrange(3)] = 1
    elif model == "assignment":
        slot["x"][random.sample(range(3), 2), [0, 1]] = 1, random.random() < 0.8
    else:
        for part in slot.values():
            part[:] = [_value(random) for _ in part]
        slot["x"][0] = slot["x"][0] or 1  # A long table does not show a last slot of zeros.
    return slot


def _value(random):
    any_size = random.uniform(-1, 1) * 10.0 ** random.randint(-30, 30)
    return random.choice([0, 1, random.randrange(999), random.random(), 0.25, any_size])


def _times(count, random, heading):
    if heading == "date":
        return [f"{t + 1} Jan" for t in range(count)]
    first = random.choice([0, 1, 7, -3] + [1_700_000_000 * 10**9] * 2 * (heading == "time"))
    return [str(first + t) for t in range(count)]


def _with_times(headings, records, random):
    if not (heading := random.choice(["", "slot", "date", "week"])):
        return headings, records
    pairs = zip(_times(len(records), random, heading), records, strict=True)
    return {("time",): heading} | headings, [{("time",): t} | record for t, record in pairs]


def _wide(model, slots, random):
    headings, style = {}, random.choice(["labels", "positions", "bare"])
    for name, axes in MODELS[model].items():
        for at in np.ndindex(*map(len, axes)):
            parts = [
                str(n) if style == "positions" else a[n] for a, n in zip(axes, at, strict=True)
            ]
            is_bare = style == "bare" and model in ("box", "one hot")
            headings["entry", name, at] = parts[0] if is_bare else f"{name}[{','.join(parts)}]"
    records = [{role: slot[role[1]][role[2]] for role in headings} for slot in slots]
    return _with_times(headings, records, random)


def _labels(model, slots, random):
    headings = {("choice", "x", ()): random.choice(["x", "who"])}
    if model == "assignment":
        style = random.choice(["{}", "x[:,{}]"])
        headings = {("choice", "x", (n,)): style.format(role) for n, role in enumerate(ROLES)}
    records = [
        {role: [*PEOPLE, "-"][np.r_[slot["x"][:, *role[2]], 1].argmax()] for role in headings}
        for slot in slots
    ]
    return _with_times(headings, records, random)


def _long(model, slots, random):
    decisions, heading = MODELS[model], random.choice(["slot", "slot", "date", "time"])
    when = ("slot",) if heading == "slot" else ("time",)
    headings = {when: heading} | {("axis", n): f"axis {n}" for n in range(len(decisions["x"]))}
    if len(decisions) > 1:
        headings["decision",] = "decision"
    needs_values = model in ("box", "two") or (model == "one hot" and heading != "slot")
    if needs_values or random.random() < 0.5:  # Else it would be a wide table of labels.
        headings["value",] = "value"
    records = []
    for time, slot in zip(_times(len(slots), random, heading), slots, strict=True):
        for name, axes in decisions.items():
            for at in np.argwhere(slot[name]).tolist():
                style = "{}" if heading == "date" else random.choice(["{}", "{}", "{:02}", " {}.0"])
                style = style.replace(".0", "") if heading == "slot" else style
                record = {when: style.format(time if heading == "date" else int(time))}
                record |= {("axis", n): axes[n][index] for n, index in enumerate(at)}
                records.append(record | {("decision",): name, ("value",): slot[name][*at]})
    if heading != "date":
        random.shuffle(records)
    return headings, records


def _name(text, random):
    return random.choice([text] * 6 + [text.upper(), text.lower(), f" {text}", f"{text}  "])


def _number(value, mark, random):
    texts = [repr(float(value))] * 4 + [f"{value:.17e}", f"{value:+.25E}", f" {value:.17g} "]
    if value == int(value):
        texts += [str(int(value))] * 9 + [f"{int(value):03}", f"{value:.2f}"]
    if value in (0, 1) and random.random() < 0.05:
        texts = ["TRUE" if value else "false"]
    return random.choice(texts).replace(".", mark)


def bytes_of(sheet, random):
    """Write the cells, with any quoting, line ends, empty rows and trailing delimiters."""
    delimiter, ends = sheet.delimiter, random.choice([["\n"], ["\r\n"], ["\r"], ["\n", "\r\n"]])
    quoting, gaps = random.choice([0, 0, 0.3, 1]), random.choice([0, 0, 0.2])
    trailing = delimiter * random.choice([0, 0, 0, 1, 3])
    lines = [f"sep={delimiter}"] * (random.random() < 0.1)
    for row in [*sheet.titles, sheet.header, *sheet.rows]:
        cells = [
            '"' + cell.replace('"', '""') + '"'
            if set(cell) & set(delimiter + '"\r\n') or random.random() < quoting
            else cell
            for cell in row
        ]
        lines.append(delimiter.join(cells) + trailing)
        lines += [random.choice(["", " ", delimiter * (len(row) - 1)])] * (random.random() < gaps)
    text = "".join(line + random.choice(ends) for line in lines)
    text = text.rstrip("\r\n") if random.random() < 0.2 else text
    return text.encode(sheet.encoding, errors="replace")
