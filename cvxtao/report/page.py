"""The report as one HTML page, which needs no network."""

import base64
import itertools
from functools import partial
from importlib import resources

import numpy as np

from cvxtao.base.arrays import Array
from cvxtao.report.blocks import Document
from cvxtao.report.course import course_figure
from cvxtao.report.layout import page_of
from cvxtao.report.plots import PANELS, canvas
from cvxtao.report.side_by_side import comparison_document
from cvxtao.report.wording import number
from cvxtao.results.records import Comparison, Summary

_SHADES = 25


def as_html(subject: Summary | Comparison | Document) -> str:
    """Fill in the template. Jinja escapes every value."""
    import jinja2

    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    render = partial(
        environment.from_string(source).render,
        kind=lambda item: type(item).__name__,
        number=number,
        runs=_runs,
    )
    if isinstance(subject, Comparison):
        return render(document=comparison_document(subject))
    if isinstance(subject, Document):
        return render(document=subject)
    return render(document=page_of(subject), picture=partial(_picture, subject))


def _picture(summary: Summary, name: str) -> dict[str, str]:
    if name == "course":
        figure, words = course_figure(summary), "The data, actions, states and totals over time"
    else:
        (draw, words), figure = PANELS[name], canvas(4.8, 3.3)
        draw(figure.subplots(), summary)
    return {"data": base64.b64encode(figure.svg()).decode(), "words": words}


def _runs(levels: Array) -> list[tuple[int, int, float]]:
    """Return the start, length and shade of each stretch of a strip that is not blank."""
    runs, start = [], 0
    for shade, group in itertools.groupby(np.ceil(levels * _SHADES - 1e-9).tolist()):
        length = len(list(group))
        if shade > 0:
            runs.append((start, length, shade / _SHADES))
        start += length
    return runs
