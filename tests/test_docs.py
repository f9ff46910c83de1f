"""The manual's examples run, each page's from top to bottom, and its links lead somewhere.

The recipes run in ``test_recipes.py``.
"""

import re
from pathlib import Path

import pytest
import torch

import torch_boundcorr as bc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples_in(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def examples(page):
    return examples_in(page.read_text(encoding="utf-8"))


@pytest.mark.usefixtures("fresh_pyro", "short_chains")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "recipes.md"], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    assert namespace["bc"] is bc


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*bc.__all__, *bc.nn.__all__, *bc.patterns.__all__, *bc.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_every_public_name_has_an_example():
    public = [getattr(module, name) for module in (bc, bc.nn, bc.patterns, bc.plot) for name in module.__all__]
    assert [own.__name__ for own in public if callable(own) and ">>>" not in own.__doc__] == []
