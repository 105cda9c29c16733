from sphinx_gallery.sorting import ExplicitOrder

import tensorly_ttt

project = "tensorly_ttt"
release = tensorly_ttt.__version__
copyright = "2026, the tensorly_ttt developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that formulas need no network
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
numpydoc_show_class_members = False
templates_path = ["_templates"]

plot_formats = [("png", 150)]
plot_html_show_formats = plot_html_show_source_link = False
# What the tubal train is for comes first. An example that is not listed goes last.
examples = [
    *("shifts", "surrogate", "traces", "regular_gaps", "cross"),
    *("hyperspectral", "image", "video", "completion"),
    *("geotiff", "small_object", "dask", "backends"),
]
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": ExplicitOrder([*(f"plot_{name}.py" for name in examples), "*"]),
    "download_all_examples": False,
    "abort_on_example_error": True,
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False}
html_static_path = ["_static"]
html_css_files = ["width.css"]
html_sidebars = {"quickstart": [], "benchmarks": [], "paper": [], "architecture": []}
