"""Sphinx's settings. `make docs` builds the site from the repository's root, so the pages' relative links hold."""

import inspect
import re

from sphinx.application import Sphinx

import kronprec

project = "kronprec"
release = kronprec.__version__

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "error"

# In a docstring, `name` links to the object of that name, or else is set as code.
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"kronprec {release}"
html_show_copyright = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the site's navigation from the README's tables of pages, one group for each heading."""
    if name != root_doc:
        return
    for group in source[0].split("\n### ")[1:]:
        caption = group.splitlines()[0]
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\)", group, re.MULTILINE)
        entries = "\n".join(f"{title} <{path}>" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def constructor_signature(
    app: Sphinx, what: str, name: str, target: type, options: object, signature: str | None, returns: str | None
) -> tuple[str, None] | None:
    """Show an operator's own arguments, where autodoc would show those of SciPy's ``LinearOperator.__new__``."""
    if what != "class" or signature != "(*args, **kwargs)":
        return None
    _, *parameters = inspect.signature(target.__init__).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters])), None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", constructor_signature)
    app.connect("source-read", add_contents)
