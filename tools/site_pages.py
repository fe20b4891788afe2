"""Prepare a notebook for the site, from its text and stored outputs alone.

Cells marked `#| exports` show their source. A cell marked `#| export` becomes a card for each
name that it offers, above its folded source. Nothing is imported or run.
"""

import ast
import io
import re
import tokenize
from collections.abc import Iterator
from html import escape
from itertools import takewhile
from typing import Any

import yaml

Cell = dict[str, Any]
Definition = ast.FunctionDef | ast.ClassDef

NBDEV_DIRECTIVE = re.compile(r"^#\| *(default_exp|exports|exporti|export|hide)\b(?!:).*\n?", re.M)
FOLD_DIRECTIVE = re.compile(r"^#\| *code-(fold|summary):.*\n?", re.M)
SUMMARY = re.compile(r'^#\| *code-summary: *"?(.*?)"?$', re.M)
TITLE = re.compile(r"# (.+)\n+((?:>.*\n?)*)")


def text_cell(source: str, kind: str = "markdown") -> Cell:
    return {"cell_type": kind, "metadata": {}, "source": source}


def front_cell(title: str, about: str) -> Cell:
    """The cell that gives a page its title, and the line beneath it."""
    return text_cell(f"---\n{yaml.safe_dump({'title': title, 'subtitle': about})}---", "raw")


def front_matter(cell: Cell) -> tuple[str, str]:
    """What `front_cell` was given."""
    front = yaml.safe_load(cell["source"].strip("-"))
    return front["title"], front["subtitle"]


def html_cell(markup: str) -> Cell:
    return text_cell(f"```{{=html}}\n{markup}\n```")


def prose(text: str) -> str:
    """A docstring or comment as HTML, with backticks as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def comments(source: str) -> dict[int, str]:
    """The comment on each line that has one."""
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    return {t.start[0]: t.string.lstrip("# ") for t in tokens if t.type == tokenize.COMMENT}


def offered(body: list[ast.stmt]) -> list[Definition]:
    """The functions and classes whose names are not private."""
    return [node for node in body if isinstance(node, Definition) and node.name[0] != "_"]


def parameters(node: Definition) -> Iterator[tuple[str, ast.expr | None, int | None]]:
    """Each parameter's name, default and last line. A class gives its `__init__`'s, or fields."""
    if isinstance(node, ast.ClassDef):
        for item in node.body:
            if isinstance(item, ast.FunctionDef) and item.name == "__init__":
                yield from parameters(item)
            elif isinstance(item, ast.AnnAssign) and ast.unparse(item.target)[0] != "_":
                yield ast.unparse(item.target), item.value, item.end_lineno
        return
    args = node.args
    plain = [*args.posonlyargs, *args.args]
    defaults = [None] * (len(plain) - len(args.defaults)) + [*args.defaults, *args.kw_defaults]
    for position, (arg, default) in enumerate(zip(plain + args.kwonlyargs, defaults, strict=True)):
        if position == len(plain) and not args.vararg:
            yield "*", None, None
        if arg.arg not in ("self", "cls"):
            yield arg.arg, default, (default or arg).end_lineno
        if position == len(plain) - 1 and args.vararg:
            yield f"*{args.vararg.arg}", None, args.vararg.end_lineno
    if args.kwarg:
        yield f"**{args.kwarg.arg}", None, args.kwarg.end_lineno


def card(node: Definition, notes: dict[int, str], owner: str = "") -> str:
    """A name's signature, its docstring, a table of its commented parameters, and its methods."""
    is_class = isinstance(node, ast.ClassDef)
    is_property = any("property" in ast.unparse(each) for each in node.decorator_list)
    kind = "class" if is_class else "property" if is_property else "method" if owner else "function"
    listed, rows = [], []
    for name, default, line in parameters(node):
        listed.append(f"{name}={ast.unparse(default)}" if default else name)
        if line in notes and line != node.lineno:
            rows.append(f"<tr><td><code>{name}</code></td><td>{prose(notes[line])}</td></tr>")
    call = "" if is_property or (is_class and not listed) else f"({', '.join(listed)})"
    members = offered(node.body) if is_class else []
    return "".join(
        [
            f'<div class="api" id="api-{owner}{node.name}"><div class="api-name">',
            f'<span class="api-kind">{kind}</span> <b>{node.name}</b>{escape(call)}</div>',
            f"<p>{prose(ast.get_docstring(node) or '')}</p>",
            f"<table>{''.join(rows)}</table>" if rows else "",
            *(card(member, notes, f"{node.name}.") for member in members),
            "</div>",
        ]
    )


def folded(label: str, cell: Cell) -> list[Cell]:
    """A cell behind a fold. Unlike `code-fold`, this hides its output too."""
    return [html_cell(f"<details><summary>{prose(label)}</summary>"), cell, html_cell("</details>")]


def picture(output: dict[str, Any], title: str) -> dict[str, Any]:
    """An output whose picture has a description, and the width that the notebook gives it."""
    data = output.get("data", {})
    kind = next((kind for kind in ("image/png", "image/gif") if kind in data), None)
    if kind is None:
        return output
    given = output["metadata"].get(kind, {})
    width = f' width="{given["width"]}"' if "width" in given else ""
    alt = escape(given.get("alt", f"A figure in “{title}”"))
    source = f"data:{kind};base64,{''.join(data[kind]).strip()}"
    markup = f'<img class="img-fluid" alt="{alt}"{width} src="{source}">'
    return {**output, "data": {"text/html": markup}, "metadata": {}}


def narrowed(output: dict[str, Any]) -> dict[str, Any]:
    """An output whose table may break its headings after an underscore, to fit the page."""
    markup = "".join(output.get("data", {}).get("text/html", ""))
    if "<thead" not in markup:
        return output
    markup = re.sub(r"(?s)<thead.*?</thead>", lambda head: head[0].replace("_", "_<wbr>"), markup)
    return {**output, "data": {"text/html": markup}}


def split(cell: Cell) -> tuple[set[str], str]:
    """A code cell's nbdev directives, and its source without them."""
    source = "".join(cell["source"])
    return set(NBDEV_DIRECTIVE.findall(source)), NBDEV_DIRECTIVE.sub("", source)


def code_cells(cell: Cell, title: str, names: list[str]) -> list[Cell]:
    """What the site shows of a code cell. The names that it exports are added to `names`."""
    directives, source = split(cell)
    if "hide" in directives or not source.strip():
        return []
    outputs = [narrowed(picture(output, title)) for output in cell["outputs"]]
    shown = {**cell, "source": source, "outputs": outputs}
    if not directives & {"export", "exports", "exporti"}:
        if label := SUMMARY.search(source):
            return folded(label[1], {**shown, "source": FOLD_DIRECTIVE.sub("", source)})
        return [shown]
    body = ast.parse(source).body
    if "exporti" not in directives:  # Those names are shared within the library, but not public
        names.extend(node.name for node in offered(body))
    if "export" not in directives:
        return [html_cell("".join(f'<a id="api-{n.name}"></a>' for n in offered(body))), shown]
    cards = "".join(card(node, comments(source)) for node in offered(body))
    defined = ", ".join(f"`{node.name}`" for node in body if isinstance(node, Definition))
    return [html_cell(cards), *folded(f"Source of {defined}" if defined else "Source", shown)]


def is_setup(cell: Cell) -> bool:
    """Whether a cell is code that defines no function or class, and shows nothing."""
    if cell["cell_type"] != "code" or cell["outputs"]:
        return False
    return not re.search(r"^(def|class) ", split(cell)[1], re.M)


def never_run(notebook: dict[str, Any]) -> bool:
    """Whether a notebook that prints or plots was saved with no output at all."""
    code = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    shows = any(re.search(r"^(print|plt\.show)\(", split(cell)[1], re.M) for cell in code)
    return shows and not any(cell["outputs"] for cell in code)


def page(notebook: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The notebook as the site shows it, and the names that it exports."""
    first, *rest = notebook["cells"]
    opening = "".join(first["source"])
    if not (found := TITLE.match(opening + "\n")):
        raise ValueError("the first cell must start with '# Title'")
    title, description = found[1], " ".join(line[1:].strip() for line in found[2].splitlines())
    cells = [front_cell(title, description.replace("`", "")), text_cell(opening[found.end() :])]
    setup = [split(cell) for cell in takewhile(is_setup, rest)]
    shown = [text for directives, text in setup if text.strip() and "hide" not in directives]
    if shown:  # Imports that come before any text
        cells.extend(folded("Imports", {**rest[0], "source": "\n\n".join(shown)}))
        rest = rest[len(setup) :]
    names: list[str] = []
    for cell in rest:
        cells.extend(code_cells(cell, title, names) if cell["cell_type"] == "code" else [cell])
    return {**notebook, "cells": cells}, names
