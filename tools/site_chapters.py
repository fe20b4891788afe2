"""Join notebooks that only make sense together into one page of the site.

A notebook is one module, which is often less than a reader wants on a page. A sidebar entry with
a `chapter` title lists notebooks that become the sections of one page, at the first one's address.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from site_pages import Cell, front_cell, front_matter, text_cell
from smalldocs.markdown import pandoc_id

LINK = re.compile(r"\]\((?!\w+:)([^()#\s]+\.(?:ipynb|md))?(?:#([^()\s]+))?\)")
HEADING_OR_FENCE = re.compile(r"^```.*?^```|^(#+) ([^\n]+)", re.M | re.S)


@dataclass(frozen=True)
class Chapter:
    title: str
    about: str
    names: list[str]  # Of its notebooks, relative to nbs/


def chapters(entry: Any) -> Iterator[Chapter]:
    """The chapters under a sidebar entry."""
    if isinstance(entry, list):
        for each in entry:
            yield from chapters(each)
    elif isinstance(entry, dict) and "chapter" in entry:
        yield Chapter(entry["chapter"], entry["about"], entry["contents"])
    elif isinstance(entry, dict):
        yield from chapters(entry.get("contents"))


def plain_sidebar(entry: Any) -> Any:
    """A sidebar entry with one page in place of each chapter."""
    if isinstance(entry, list):
        return [plain_sidebar(each) for each in entry]
    if not isinstance(entry, dict) or "contents" not in entry:
        return entry
    if "chapter" in entry:
        return entry["contents"][0]
    return {**entry, "contents": plain_sidebar(entry["contents"])}


def anchor(name: str, place: str | None = None) -> str:
    """The identifier, within a chapter, of a notebook's section or of one of its headings."""
    section = name.removesuffix(".ipynb").replace("/", "-")
    return f"{section}-{place}" if place else section


def relinked(text: str, name: str, homes: dict[str, str]) -> str:
    """The Markdown of the page `name`, with its links following each notebook to its chapter."""

    def follow(link: re.Match[str]) -> str:
        path, place = link.groups()
        target = posixpath.join(posixpath.dirname(name), path or posixpath.basename(name))
        target = posixpath.normpath(target)
        if target in homes and (place or homes[target] != target):
            place = anchor(target, place)
        path = posixpath.relpath(homes.get(target, target), posixpath.dirname(here) or ".")
        return f"]({path}#{place})" if place else f"]({path})"

    here = homes.get(name, name)
    return LINK.sub(follow, text)


def relinked_cell(cell: Cell, name: str, homes: dict[str, str]) -> Cell:
    """A cell with `relinked` applied to its text, or to the Markdown that it has printed."""

    def output(shown: dict[str, Any]) -> dict[str, Any]:
        if not (text := shown.get("data", {}).get("text/markdown")):
            return shown
        return {**shown, "data": {"text/markdown": relinked("".join(text), name, homes)}}

    if cell["cell_type"] == "code":
        return {**cell, "outputs": [output(shown) for shown in cell["outputs"]]}
    return {**cell, "source": relinked("".join(cell["source"]), name, homes)}


def section(name: str, cells: list[Cell]) -> Iterator[Cell]:
    """A page's cells as a section: its title is a heading, and its own go a level down."""

    def lower(found: re.Match[str]) -> str:
        if not found[1]:
            return found[0]
        return f"#{found[1]} {found[2]} {{#{anchor(name, pandoc_id(found[2]))}}}"

    title, about = front_matter(cells[0])
    yield text_cell(f"## {title} {{#{anchor(name)}}}\n\n[{about}]{{.about}}")
    for cell in cells[1:]:
        if cell["cell_type"] == "markdown":
            yield {**cell, "source": HEADING_OR_FENCE.sub(lower, "".join(cell["source"]))}
        else:
            yield cell


def joined(pages: dict[str, dict[str, Any]], found: list[Chapter]) -> dict[str, dict[str, Any]]:
    """The pages of the site, by name, from those of the single notebooks."""
    homes = homes_of(found)
    cells = {
        name: [relinked_cell(cell, name, homes) for cell in page["cells"]]
        for name, page in pages.items()
    }
    for chapter in found:
        parts = [cell for name in chapter.names for cell in section(name, cells.pop(name))]
        cells[chapter.names[0]] = [front_cell(chapter.title, chapter.about), *parts]
    return {
        name: {**pages[name], "cells": [{**c, "id": f"cell-{k}"} for k, c in enumerate(each)]}
        for name, each in cells.items()
    }


def homes_of(found: list[Chapter]) -> dict[str, str]:
    """The page on which each notebook of a chapter is shown."""
    return {name: chapter.names[0] for chapter in found for name in chapter.names}
