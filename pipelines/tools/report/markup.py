"""Builds HTML as a tree, so that text can never become markup."""

from xml.etree.ElementTree import Element

from fastgame_beam.core.prose import visible


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """An element. `name` may carry classes, as in `p.note`; `_` in an attribute stands for `-`."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        element.set(key.replace("_", "-"), visible(str(value)))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + visible(child)
        elif child:
            element.text = (element.text or "") + visible(child)
    return element
