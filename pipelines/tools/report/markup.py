"""Builds HTML as a tree, so that text can never become markup.

A report shows keys that may come from untrusted data. Joining strings could let a key such as
`<script>` run in the reader's browser, whereas ElementTree escapes text when it writes the page.
`visible` also spells out characters that would not show.
"""

from collections.abc import Iterable
from xml.etree.ElementTree import Element

from fastgame_beam.core.prose import visible


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """Builds an element.

    Args:
        name: its tag, perhaps with classes, as in `p.note`.
        children: elements and text, in order. None is skipped.
        attributes: with `_` in a name standing for `-`.
    """
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        element.set(key.replace("_", "-"), visible(str(value)))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):  # ElementTree keeps text after a child as that child's tail
            element[-1].tail = (element[-1].tail or "") + visible(child)
        elif child:
            element.text = (element.text or "") + visible(child)
    return element


def sortable_table(headings: Iterable[str], rows: Iterable[Iterable[Element]]) -> Element:
    """Builds a table from rows of cells, which `report.js` lets the reader sort.

    A cell sorts by its `data-sort`, or else its text.
    """
    head = tag("thead", tag("tr", *(tag("th", heading, scope="col") for heading in headings)))
    body = tag("tbody", *(tag("tr", *cells) for cells in rows))
    return tag("div.card.scrolls", tag("table.sortable", head, body), tabindex=0)
