"""The manual's examples run, each page's from top to bottom, and its links lead somewhere.

The recipes run in ``test_recipes.py``.
"""

import inspect
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from answers import assert_mean
from broadcasts import assert_broadcasts

import torch_boundcorr as bc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples_in(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def examples(page):
    return examples_in(page.read_text(encoding="utf-8"))


@pytest.mark.usefixtures("fresh_pyro", "short_chains", "broadcasting")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "recipes.md"], ids=lambda page: page.name
)
@pytest.mark.quick_cases(
    "README.md", "mcmc.md", "hierarchies.md", "hypotheses.md", "networks.md", "structures.md", "stan.md", "maps.md"
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    assert namespace["bc"] is bc
    if page.name == "pyro.md":
        assert_beliefs_hold(namespace)


def assert_beliefs_hold(found):
    """The diffuse prior is that of an inverse Wishart's correlations, under which each one is uniform."""
    believed = found["prior_alone"].get_samples(group_by_chain=True)["L"][..., 1, :1]
    assert_mean(believed, scipy.stats.truncnorm.mean(-8, 2, 0.6, 0.2))
    matrices = scipy.stats.invwishart(4, np.eye(3), seed=0).rvs(200_000)
    sds = np.sqrt(matrices.diagonal(0, 1, 2))
    matrices /= sds[:, None] * sds[..., None]
    rows = found["pairs"].double().numpy()
    logs = -(len(rows) * np.linalg.slogdet(matrices)[1] + (np.linalg.inv(matrices) * (rows.T @ rows)).sum((1, 2))) / 2
    weights = scipy.stats.beta.pdf((matrices[:, 1, 0] + 1) / 2, 8, 2)
    expected = np.log(scipy.special.softmax(logs) @ weights / weights.mean())
    assert found["log_bayes_factor"] == pytest.approx(expected, abs=0.2)  # four short runs have an error of 0.05


def test_the_demos_models_broadcast_and_a_scale_on_the_wrong_axis_is_caught():
    demo = runpy.run_path(str(ROOT / "examples" / "demo.py"))
    assert_broadcasts(demo["growth"], torch.randn(5, 4))
    assert_broadcasts(demo["measures"], torch.randn(300, 3))
    wrong = {}
    source = inspect.getsource(demo["growth"]).replace("scale[..., None]", "scale[:, None]")
    exec(source, demo, wrong)
    with pytest.raises(AssertionError):
        assert_broadcasts(wrong["growth"], torch.randn(5, 4))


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
