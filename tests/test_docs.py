import re
import warnings
from pathlib import Path

import pytest

import pyro_wavecopula

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
#: docs/conf.py runs the pages that start with this when the docs are built.
EXECUTED = "<!-- Run when the docs are built"
TEXTS = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
PAGES = [path for path, text in TEXTS.items() if BLOCK.search(text) and not text.startswith(EXECUTED)]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_code_on_a_page_runs_with_no_warning_of_ours(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        exec(compile("\n".join(BLOCK.findall(TEXTS[page])), page.name, "exec"), {})
    ours = [w for w in caught if w.category is pyro_wavecopula.PosteriorWarning or "pyro_wavecopula" in w.filename]
    assert not [str(warning.message) for warning in ours]


def test_the_api_page_covers_every_export():
    documented = re.findall(r"auto(?:class|function):: (\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(documented) == sorted(pyro_wavecopula.__all__)
