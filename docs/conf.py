from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import extensions, html_theme_options, intersphinx_mapping

from rca_photutils import __version__ as release

project = "rca_photutils"
author = "The rca_photutils developers"
copyright = author
version = release

extensions.append("sphinxarg.ext")
intersphinx_mapping["photutils"] = ("https://photutils.readthedocs.io/en/stable/", None)

autoclass_content = "class"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types
smartquotes_action = "qe"  # a double hyphen starts a flag, and is not a dash

plot_formats = [("png", 100)]
plot_html_show_formats = False
plot_html_show_source_link = False

html_sidebars = {"install": [], "start": []}  # they belong to no section
html_title = project
html_show_sourcelink = False
html_theme_options["header_links_before_dropdown"] = 6
