"""The parts of a page, and the HTML for them. All text is escaped here."""

import base64
import io
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from fem_adjoint.report.style import Drawing

log = logging.getLogger("fem_adjoint")

MOST_ROWS = 40
_DOTS_PER_INCH, _PIXELS_PER_INCH = 130, 88
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1120px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: .2em } h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
nav a { margin-right: 1em; color: #1f5fa8; display: inline-block }
figure { display: inline-block; vertical-align: top; margin: .6em .6em .6em 0; max-width: 100% }
figcaption { font-weight: 600 } img { max-width: 100%; height: auto }
.table, pre { overflow-x: auto } pre { background: #f5f5f5; padding: 1em; font-size: 13px }
table { border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2em .8em; border-bottom: 1px solid #e4e4e4; text-align: right } .text { text-align: left }
.alarm { background: #fde8e6; border-left: 4px solid #c0392b; padding: .6em 1em }
"""


@dataclass(frozen=True)
class Text:
    """``kind`` is "plain", "alarm", "heading" or "listing"."""

    text: str
    kind: str = "plain"

    def html(self) -> str:
        tag = {"heading": "h3", "listing": "pre"}.get(self.kind, "p")
        return f'<{tag} class="{self.kind}">{escape(self.text)}</{tag}>'


@dataclass(frozen=True)
class Table:
    """Columns that are empty in every row are left out."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def html(self) -> str:
        rows = [[written(value) for value in row] for row in self.rows[:MOST_ROWS]]
        kept = [place for place in range(len(self.header)) if any(row[place] for row in rows)]
        kinds = {place: "text" if isinstance(self.rows[0][place], str) else "number" for place in kept}

        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f'<{tag} class="{kinds[at]}">{escape(cells[at])}</{tag}>' for at in kept) + "</tr>"

        table = "\n".join([line("th", self.header), *(line("td", row) for row in rows)])
        rest = f"<p>These are the first {len(rows)} of {len(self.rows):,} rows.</p>" * (len(self.rows) > len(rows))
        return f'<div class="table"><table>{table}</table></div>{rest}' if rows else ""


@dataclass(frozen=True)
class Picture:
    title: str
    draw: Drawing

    def html(self) -> str:
        image = io.BytesIO()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph .* missing")  # The caption has the text in full.
                figure = self.draw()
                figure.savefig(image, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        except Exception as error:  # A picture must not cost a long run its results.
            log.warning("the report could not draw %r: %r", self.title, error)
            return Text(f"The picture of {self.title} could not be drawn: {error!r}", "alarm").html()
        title, source = escape(self.title), base64.b64encode(image.getvalue()).decode()
        width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
        return (
            f'<figure style="width: {width}px"><figcaption>{title}</figcaption>'
            f'<img alt="{title}" width="{width}" src="data:image/png;base64,{source}"></figure>'
        )


type Item = Text | Table | Picture


def written(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.0f}" if 1e5 <= abs(float(value)) < 1e8 else f"{value + 0.0:.6g}"
    return "" if value is None else str(value)


def page(title: str, opening: list[Item], sections: dict[str, list[Item]]) -> str:
    sections = {name: items for name, items in sections.items() if items}
    links = "".join(f'<a href="#section{place}">{escape(name)}</a>' for place, name in enumerate(sections))
    body = [f"<h1>{escape(title)}</h1>", *(item.html() for item in opening), f"<nav>{links}</nav>"]
    for place, (name, items) in enumerate(sections.items()):
        body += [f'<h2 id="section{place}">{escape(name)}</h2>', *(item.html() for item in items)]
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    return "\n".join(["<!DOCTYPE html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>", ""])
