import contextlib
import io
import re
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot

from pyro_wavecopula import PosteriorWarning

project = "pyro-wavecopula"
author = "The pyro-wavecopula maintainers"
extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}

#: A page that starts with this line is run as one script. Any warning of the package's then fails the build.
EXECUTED = "<!-- Run when the docs are built, which adds each block's output and figures. -->"


def run_page(app, name, source):
    if not source[0].startswith(EXECUTED):
        return
    matplotlib.use("Agg")
    folder, namespace = Path(app.srcdir, "_build", "figures"), {}
    folder.mkdir(parents=True, exist_ok=True)

    def with_output(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
            exec(compile(block[1], f"{name}.md", "exec"), namespace)
        parts = [block[0]] + ([f"```text\n{printed.getvalue()}```"] if printed.getvalue() else [])
        for number in pyplot.get_fignums():
            file = f"{name}-{block.start()}-{number}.png"
            pyplot.figure(number).savefig(folder / file)
            parts.append(f"![The figure drawn by the code above](/_build/figures/{file})")
        pyplot.close("all")
        return "\n\n".join(parts)

    with warnings.catch_warnings():
        warnings.simplefilter("error", PosteriorWarning)
        warnings.filterwarnings("error", category=UserWarning, module="pyro_wavecopula|__page__")
        namespace["__name__"] = "__page__"
        source[0] = re.sub(r"^```python\n(.*?)^```", with_output, source[0], flags=re.DOTALL | re.MULTILINE)


def setup(app):
    app.connect("source-read", run_page)
