"""Sphinx's settings for `make docs`. The README is the home page, and its tables are the menu."""

import re
import shutil
from pathlib import Path

from docutils import nodes

project = "macaqueprep"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash
highlight_language = "text"
html_theme = "furo"
html_title = "macaqueprep"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a browser lets no page on disk read another


def add_menu(app, name, source):
    if name == root_doc:
        for group in source[0].partition("\n## Documentation\n")[2].split("\n### ")[1:]:
            pages = "\n".join(re.findall(r"^\| \[.+?\]\((.+?)\.md\)", group, re.MULTILINE))
            title = group.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:caption: {title}\n:hidden:\n{pages}\n```\n"


def classify_code(app, page):
    for code in page.findall(nodes.literal):
        if "--" in code.astext():
            code["classes"].append("flag")
        elif re.search(r"[^\s-]{30}", code.astext()):
            code["classes"].append("long")


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("doctree-read", classify_code)
    app.connect("build-finished", add_index)
