"""Wraps a report's content in one HTML file, which runs only its own script and fetches nothing.

The styles and the script are inlined, so the file can be mailed or opened offline. Keys in a report
may come from untrusted data, so a Content-Security-Policy allows only the script with this hash.
"""

import base64
import hashlib
from importlib import resources
from xml.etree.ElementTree import Element, tostring

from fastgame_beam.pipelines.tools.report.markup import tag


def document(title: str, *content: Element | None) -> str:
    """Returns the whole page as text."""
    script = _packaged("script", "report.js")
    digest = base64.b64encode(hashlib.sha256((script.text or "").encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        _packaged("style", "report.css"),
    )
    footer = tag("footer.note", "Made by fastgame-beam from the public output alone.")
    page = tag("html", head, tag("body", tag("main", *content, footer), script), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, 'unicode', method='html')}\n"


def _packaged(name: str, file: str) -> Element:
    """Returns an element that holds one of this package's files, as it is."""
    element = Element(name)
    element.text = resources.files(__package__).joinpath(file).read_text("utf-8")
    return element
