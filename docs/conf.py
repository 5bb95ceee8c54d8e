"""The manual as a site: `make docs`."""

from importlib.metadata import version as installed

project = html_title = "pp_tnep"
author, release = "the pp_tnep developers", installed("pp_tnep")
html_theme, html_show_copyright = "furo", False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]  # fenced so, equations also show on a forge
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
default_role = "code"

nb_execution_mode, nb_execution_raise_on_error, nb_execution_timeout = "force", True, 300
