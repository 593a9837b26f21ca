"""MkDocs hooks that make a site of the manual, which is written to be read in the repository.

The README becomes the front page, and its table of pages becomes the site's navigation.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_PAGES_AT_THE_ROOT = {"README.md": "index.md", "SECURITY.md": "security.md"}


def on_config(config: Any) -> None:
    """Each row of the README's last table is a section, and each link in it a page."""
    table = (ROOT / "README.md").read_text().partition("\n## Manual\n")[2]
    config.nav = [{"Overview": "index.md"}]
    for section, links in re.findall(r"^\| ([^|]+) \| (\[.*) \|$", table, re.MULTILINE):
        pages = re.findall(r"\[([^]]+)\]\(([^)]+)\)", links)
        config.nav.append({section: [{title: _in_the_site(path)} for title, path in pages]})


def on_files(files: Any, config: Any) -> None:
    for source, page in _PAGES_AT_THE_ROOT.items():
        files.append(File.generated(config, page, content=(ROOT / source).read_text()))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Points links at the site's pages. One to a file that the site lacks becomes plain text."""
    folder = ROOT if page.file.src_uri in _PAGES_AT_THE_ROOT.values() else ROOT / "docs"

    def relink(link: re.Match[str]) -> str:
        text, path, anchor = link.groups()
        target = _in_the_site((folder / path).resolve().relative_to(ROOT.resolve()).as_posix())
        return f"[{text}]({target}{anchor})" if target else text

    return re.sub(r"\[([^][]+)\]\((?!http)([\w./-]+)(#[\w-]+|)\)", relink, markdown)


def _in_the_site(path: str) -> str | None:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return _PAGES_AT_THE_ROOT.get(path)
