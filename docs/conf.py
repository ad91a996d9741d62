"""Sphinx's settings. ``make docs`` builds the site from the top of the repository."""

import re
from pathlib import Path

from sphinx.application import Sphinx

import asvadv

REPO = Path(__file__).parents[1]

project, release, author = "asvadv", asvadv.__version__, "The asvadv developers"
html_theme, html_title, html_show_copyright = "furo", f"asvadv {release}", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "recipes/*/README.md"]
exclude_patterns = [".*", "build", "tools", "tests", "recipes/*/exp", "recipes/*/downloads"]
myst_heading_anchors = 3
smartquotes = False  # or the two hyphens of an option become a dash

autodoc_default_options = {"members": True, "member-order": "bysource", "show-inheritance": True}
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
add_module_names = False


def contents(readme: str) -> str:
    """The sidebar, from the README's tables of pages."""
    text = ""
    for part in readme.partition("\n## Manual\n")[2].partition("\n## ")[0].split("\n### ")[1:]:
        pages = re.findall(r"^\| \[(.*?)\]\((.*?)\)", part, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {part.splitlines()[0]}\n{entries}```\n"
    return text


def steps() -> str:
    """Each function that a recipe's YAML names as a step."""
    settings = "".join(path.read_text() for path in REPO.glob("recipes/*/hparams/*.yaml"))
    text, last = "", ""
    for name in sorted(set(re.findall(r"!name:(asvadv\.steps[\w.]+)", settings))):
        if (module := name.rpartition(".")[0]) != last:
            text += f"\n{module}\n{'-' * len(module)}\n"
        text, last = f"{text}\n.. autofunction:: {name}\n", module
    return text


def complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += contents(source[0])
    elif page == "docs/reference/steps":
        source[0] += steps()


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete)
