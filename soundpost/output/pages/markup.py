"""The parts of a page. Each function takes plain text and gives markup, so that users' names stay text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

from soundpost.output import destination
from soundpost_common.errors import InputError

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline' data:"
_STYLE = """
body { max-width: 1120px; margin: 0 auto; padding: 28px 18px 48px; color: #17212b; background: #fff;
  font: 15px/1.5 system-ui, -apple-system, "Segoe UI", Roboto, "Helvetica Neue", Arial, sans-serif;
  font-variant-numeric: tabular-nums; overflow-wrap: break-word; }
h1 { margin: 0; font-size: 28px; }
h2 { margin: 40px 0 8px; padding-top: 14px; border-top: 1px solid #dde2e6; font-size: 19px; break-after: avoid; }
p { margin: 6px 0; color: #52606d; }
.brand { color: #0f766e; font-size: 12px; font-weight: 700; letter-spacing: .08em; text-transform: uppercase; }
.cards { display: flex; flex-wrap: wrap; gap: 10px; margin: 16px 0; }
.cards div { flex: 1 1 130px; padding: 10px 14px; border-radius: 10px; background: #f1f5f4; }
.cards dt { color: #52606d; font-size: 13px; }
.cards dd { margin: 0; font-size: 22px; font-weight: 600; }
img { display: block; max-width: 100%; margin: 12px auto; }
iframe { width: 100%; height: 640px; max-height: 88vh; border: 1px solid #dde2e6; border-radius: 10px; }
.wide { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-size: 14px; white-space: nowrap; }
th, td { padding: 5px 0 5px 28px; border-bottom: 1px solid #e8ecef; text-align: right; }
th { color: #52606d; font-weight: 600; }
th:first-child, td:first-child { padding-left: 0; text-align: left; }
footer { margin-top: 40px; color: #7b8794; font-size: 12px; }
@media print { .screen { display: none; } img, table { break-inside: avoid; } }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def cards(figures: Mapping[str, str]) -> str:
    """Headline figures, side by side."""
    items = (f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in figures.items())
    return f'<dl class="cards">{"".join(items)}</dl>'


def table(rows: Sequence[Sequence[str]], most: int = 200) -> str:
    """A table whose first row is its header. Rows beyond the `most` are counted, not shown."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * most], rows, strict=False)
    )
    more = paragraph(f"{len(rows) - 1 - most} more rows are left out.") if len(rows) - 1 > most else ""
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>{more}'


def embedded(page: str, title: str) -> str:
    """Another whole page, which is left out of print."""
    return f'<iframe class="screen" title="{escape(title)}" sandbox="allow-scripts" srcdoc="{escape(page)}"></iframe>'


def check_destination(path: Path) -> None:
    """Refuse a name that no browser would open, or that may well be that of the site file."""
    if path.suffix.lower() not in ("", ".html", ".htm"):
        raise InputError(f"{path}: the page is HTML. End its name with .html; a browser can print it as a PDF.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or choose another.")


def write_page(path: Path, kind: str, title: str, parts: Iterable[str]) -> None:
    """Write a page from parts that are markup already. Its policy forbids it to fetch anything."""
    body = "\n".join(parts)
    with destination(path) as stream:
        stream.write(
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            f"<title>{escape(title)} · Soundpost {kind}</title>\n<style>{_STYLE}</style>\n"
            f'<p class="brand">Soundpost {kind}</p>\n<h1>{escape(title)}</h1>\n{body}\n'
            f"<footer>Made by Soundpost {version('soundpost')}.</footer>\n</html>\n"
        )
