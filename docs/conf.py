"""The settings of the site, which `tox -e docs` builds with Sphinx."""

import re
from pathlib import Path

project = html_title = "tircal-stream"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_ivar = True

# The pages at the repository's root, by the page of the site that starts with each.
_ROOT_PAGES = {"index": "README.md", "contributing": "CONTRIBUTING.md"}


def _from_repository_to_site(_, page, source):
    text = source[0]
    if page in _ROOT_PAGES:
        root_page = Path(__file__).parent.with_name(_ROOT_PAGES[page]).read_text(encoding="utf-8")
        text = root_page.replace("](docs/", "](") + "\n" + text.partition("\n")[2]
    for name, file in _ROOT_PAGES.items():
        text = re.sub(rf"\]\((\.\./)?{file}", f"]({name}.md", text)
    # The site has no source files to link to, and Pygments knows no CSV.
    source[0] = re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", text).replace("```csv", "```text")


def setup(app):
    app.connect("source-read", _from_repository_to_site)
