"""The documentation site. Its source folder is the repository, so that links work as they do between the files."""

import inspect
import re
import shutil
from pathlib import Path

import jinja2
import nbformat

import skfe

SITE = Path(__file__).parent / "site"
GENERATED = SITE / "generated"

# The README is also read as a plain file, so its navigation is added as it is read.
SECTIONS = """
```{toctree}
:hidden:

docs/site/guide
Example <examples/application>
docs/site/generated/reference
docs/site/evidence
Development <docs/architecture>
```
"""


def public(module):
    return {name: getattr(module, name) for name in module.__all__}


def methods(cls):
    """The public methods, less metadata routing and those that `available_if` hides from a default instance."""
    try:
        owner = cls()
    except TypeError:
        owner = cls
    names = [name for name in dir(cls) if not re.search("^_|_request$|_routing$", name)]
    return [name for name in names if inspect.isroutine(getattr(cls, name, None)) and hasattr(owner, name)]


MODULES = [skfe, *filter(inspect.ismodule, public(skfe).values())]

project = "skfe"
release = skfe.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx_copybutton"]

root_doc = "README"
include_patterns = ["README.md", "docs/**", "examples/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build", "docs/site/templates"]
templates_path = [str(SITE / "templates")]  # absolute, since autosummary would look in the source folder
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # "auto" is a value to copy

nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
autosummary_context = {
    "methods_of": {
        f"{module.__name__}.{name}": methods(member)
        for module in MODULES
        for name, member in public(module).items()
        if inspect.isclass(member)
    }
}

html_theme = "pydata_sphinx_theme"
html_title = f"skfe {release}"
html_static_path = ["site/static"]
html_css_files = ["skfe.css"]
html_copy_source = False
html_show_copyright = False
html_sidebars = {"README": [], "examples/*": [], "docs/architecture": []}
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}
toc_object_entries_show_parents = "hide"


def write_reference(app, config):
    """List each module's `__all__` for autosummary, in an empty folder so that no removed name keeps its page."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    template = jinja2.Template((SITE / "templates" / "reference.rst").read_text("utf-8"))
    names = {module: [n for n, member in public(module).items() if not inspect.ismodule(member)] for module in MODULES}
    (GENERATED / "reference.rst").write_text(template.render(names=names), "utf-8")


def add_sections(app, docname, source):
    if docname == root_doc:
        source[0] += SECTIONS


def write_index(app, exception):
    """Give the front page the name that a web server looks for."""
    if exception is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def check_notebook(app, exception):
    """As this build ran it, the notebook drew its four figures and printed no warning of skfe's."""
    if exception is None:
        notebook = nbformat.read(Path(app.env.mystnb_config.output_folder, "examples/application.ipynb"), as_version=4)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
        assert not [output.text for output in outputs if "skfe" in output.get("text", "")]


def setup(app):
    app.connect("config-inited", write_reference)
    app.connect("source-read", add_sections)
    app.connect("build-finished", write_index)
    app.connect("build-finished", check_notebook)
