"""Sphinx's settings. Build the site with: sphinx-build -W docs site"""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import pyhf_gvm

project, release, copyright = "pyhf-gvm", pyhf_gvm.__version__, "the pyhf-gvm developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # they would turn the dashes of an option into one

autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Fields of the result", "params_style")]
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pyhf-gvm {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def _as_mathml(translator, node):
    """Browsers draw it themselves, so the site needs no script from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def _as_plain_text(_app, _context, lines):
    """Help texts are for a terminal, where a star is a star and an example is code."""
    for index, line in enumerate(lines):
        if line.startswith("|   "):
            lines[index] = f"|   ``{line[1:].strip()}``"
        elif not line.startswith(".. "):
            lines[index] = line.replace("*", r"\*")


def _with_dashes(_app, tree):
    """Sphinx puts two hyphens after the name of an argument, and leaves them to smartquotes."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" – "))


def setup(app):
    app.connect("doctree-read", _with_dashes)
    for part in ("description", "options"):
        app.connect(f"sphinx-click-process-{part}", _as_plain_text)
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
