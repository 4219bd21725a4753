"""What MkDocs adds to the Markdown: the docstrings, and the source files that pages link to."""

import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import spice_pyomo as sp

DOCS = Path(__file__).parent
SOURCE_LINK = re.compile(r"(?<=\]\()\.\./([\w/]+\.py)(?=\))")
MANUAL = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(set(SOURCE_LINK.findall(MANUAL))):
        code = (DOCS.parent / path).read_text("utf-8")
        content = f"---\nsearch: {{exclude: true}}\n---\n# `{path}`\n\n````python\n{code}````\n"
        files.append(File.generated(config, f"source/{path}.md", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    public = [getattr(sp, name) for name in sp.__all__]
    for kind, items in {
        "functions": filter(inspect.isfunction, public),
        "classes": filter(inspect.isclass, public),
        "plots": (getattr(sp.plot, name) for name in sp.plot.__all__),
    }.items():
        if (mark := f"<!-- {kind} -->") in markdown:
            markdown = markdown.replace(mark, "\n".join(map(_entry, items)))
    return SOURCE_LINK.sub(r"source/\1.md", markdown)


def _entry(item: Any) -> str:
    """A member is public if the manual names it."""
    methods = [name for name, member in vars(item).items() if hasattr(member, "__get__")]
    members = [name for name in methods if name[0] != "_" and re.search(rf"[`.]{name}[`(]", MANUAL)]
    return f"::: {item.__module__}.{item.__name__}\n    options: {{members: {members}}}\n"
