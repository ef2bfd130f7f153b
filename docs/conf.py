"""The manual as a site. Formulas become MathML, which browsers draw without scripts or a network."""

from docutils import nodes
from latex2mathml.converter import convert

import dolfhjb

project = "dolfhjb"
release = dolfhjb.__version__
copyright = "The dolfhjb developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
html_theme = "furo"
html_math_renderer = "mathml"


def inline_formula(writer, node):
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def displayed_formula(writer, node):
    writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline_formula, None), (displayed_formula, None))
