"""Pieces of a self-contained HTML page. Every function escapes the text that it is given."""

import base64
import io
from collections.abc import Iterable
from html import escape

from matplotlib.figure import Figure

WIDTH = 10  # of every figure, in inches: the page's width at 100 dots an inch
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
.verdict { border-left: .5rem solid; padding: .2rem 1.2rem; }
.verdict h2 { font-size: 1.35rem; margin: .6rem 0; }
.pass { border-color: #1a7f37; background: #e9f7ec; }
.fail { border-color: #c62828; background: #fdecea; }
.open { border-color: #b26a00; background: #fff6e0; }
figure { margin: 1rem 0; } figcaption { color: #555; font-size: .9rem; } img { width: 100%; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; }
th, td { border-bottom: 1px solid #ddd; padding: .2rem 1.4rem .2rem 0; text-align: left; }
"""
# Nothing may run, and nothing may be fetched.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def new_figure(height: float) -> Figure:
    """Return an empty figure of the page's width. Matplotlib must not parse a user's text on it."""
    return Figure((WIDTH, height), layout="constrained")


def tag(name: str, text: object) -> str:
    """Wrap text in an element."""
    return f"<{name}>{escape(str(text))}</{name}>"


def banner(passed: bool | None, headline: str, paragraphs: Iterable[str]) -> str:
    """Show the verdict in a coloured box."""
    style = {True: "pass", False: "fail", None: "open"}[passed]
    body = tag("h2", headline) + "".join(tag("p", text) for text in paragraphs)
    return f'<section id="verdict" class="verdict {style}">{body}</section>'


def table(caption: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    """Make a table."""
    head = "".join(tag("th", name) for name in header)
    body = "\n".join(f"<tr>{''.join(tag('td', cell) for cell in row)}</tr>" for row in rows)
    return f"<table>{tag('caption', caption)}{head and f'<tr>{head}</tr>'}\n{body}</table>"


def picture(figure: Figure, caption: str) -> str:
    """Embed a figure."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    address = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    image = f'<img alt="{escape(caption)}" src="{address}">'
    return f"<figure>{image}{tag('figcaption', caption)}</figure>"


def document(title: str, pieces: Iterable[str]) -> bytes:
    """Join pieces from the other functions into a page."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,">{tag("title", title)}<style>{STYLE}</style></head><body>',
        tag("h1", title),
        *pieces,
        "</body></html>\n",
    ]
    return "\n".join(lines).encode("utf-8", "replace")  # a file's name need not be valid text
