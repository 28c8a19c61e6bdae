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

html_sidebars = {"**": ["globaltoc"]}  # every page, under the captions of the index
html_title = project
html_show_sourcelink = False
html_theme_options["navbar_center"] = []
# Short pages need the width for their code more than a list of their sections.
html_theme_options["secondary_sidebar_items"] = {"**": [], "api": ["page-toc"], "cli": ["page-toc"]}
