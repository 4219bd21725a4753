"""A report's frame: the page, its style, and figures embedded in it."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from html import escape
from os import PathLike
from typing import Any

from spice_pyomo._atomic import atomic_write
from spice_pyomo.results.plots.common import SIZE
from spice_pyomo.results.report_html import bullets, tag

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { margin: 0 auto; padding: 1.5rem 1rem 3rem; max-width: 66rem; background: #fff;
  color: #1b2733; font: 15px/1.5 system-ui, sans-serif; overflow-wrap: break-word }
h1 { margin: 0; font-size: 1.5rem }
h2 { margin: 2rem 0 .6rem; font-size: 1.15rem; border-bottom: 1px solid #c9d3dc }
p, ul { margin: .5rem 0 }
.aside, figcaption { color: #52616f; font-size: .9rem }
.verdict { margin: 1rem 0; padding: .5rem 1rem; border-left: .4rem solid }
.verdict .headline { font-size: 1.2rem; font-weight: 600 }
.good { border-color: #0b6fae; background: #e9f3fa }
.caution { border-color: #d99a00; background: #fdf5df }
.bad { border-color: #b23a00; background: #fcebe2 }
.table { margin: .6rem 0; overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e9ee; white-space: nowrap }
th { border-color: #8796a4 }
.facts td { vertical-align: top }
.facts td:first-child { color: #52616f }
.facts td:last-child { white-space: normal; overflow-wrap: anywhere }
.figures { display: grid; gap: 1.2rem 2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
img { width: 100% }
pre { padding: .6rem 1rem; background: #f1f4f7; white-space: pre-wrap; overflow-wrap: anywhere }
"""


def write_page(path: str | PathLike[str], title: str, parts: Sequence[str]) -> None:
    """`parts` are HTML."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>\n{tag('h1', title)}",
        *filter(None, parts),
        "</body>\n</html>\n",
    ]
    with atomic_write(path) as stream:
        stream.write("\n".join(lines).encode(errors="backslashreplace"))


def verdict(tone: str, headline: str, details: Sequence[str]) -> str:
    """`tone` is good, caution or bad."""
    return f'<div class="verdict {tone}">{tag("p", headline, "headline")}{bullets(details)}</div>'


def section(title: str, *parts: str) -> str:
    """A heading over HTML `parts`, or nothing if they are all empty."""
    return "\n".join([tag("h2", title), *filter(None, parts)]) if any(parts) else ""


def figures(*plots: tuple[str, Callable[..., Any]]) -> str:
    """Side by side, from pairs of a caption and a function that draws on `ax=`."""
    shown = "\n".join(
        f'<figure><img alt="{escape(caption)}" src="data:image/svg+xml;base64,{_svg(draw)}">'
        f"{tag('figcaption', caption)}</figure>"
        for caption, draw in plots
    )
    return f'<div class="figures">{shown}</div>' if plots else ""


def _svg(draw: Callable[..., Any]) -> str:
    from matplotlib import style
    from matplotlib.backends.backend_svg import FigureCanvasSVG
    from matplotlib.figure import Figure

    # Text stays text, so the browser finds a font for letters that matplotlib's own lacks.
    settings: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "spice", "font.size": 11}]
    with style.context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, stream = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
        FigureCanvasSVG(figure)
        draw(ax=figure.add_subplot())
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return base64.b64encode(stream.getvalue()).decode()
