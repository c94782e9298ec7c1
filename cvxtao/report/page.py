"""The report as one HTML page, which needs no network."""

import base64
from importlib import resources

from cvxtao.report.plots import PANELS, canvas
from cvxtao.report.records import Summary
from cvxtao.report.wording import constraint_table, figures, provenance, verdict

_ROWS = 50


def as_html(summary: Summary) -> str:
    """Fill in the template. Jinja escapes every value."""
    import jinja2

    pictures = {}
    for name, (draw, words) in PANELS.items():
        figure = canvas(4.8, 3.3)
        draw(figure.subplots(), summary)
        pictures[name] = {"data": base64.b64encode(figure.svg()).decode(), "words": words}
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    table, note = constraint_table(summary, _ROWS)
    tone = "good" if summary.status == "converged" else "plain"
    return environment.from_string(source).render(
        verdict=verdict(summary),
        tone="short" if summary.details.is_within is False else tone,
        figures=figures(summary),
        pictures=pictures,
        table=table,
        note=note,
        provenance=provenance(summary),
    )
