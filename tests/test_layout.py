"""No import runs upward through the layers of ``docs/architecture.md``, and none goes round in a circle."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import torch_boundcorr

ROOT = Path(torch_boundcorr.__file__).parent
LAYERS = """
    support tables structure kernels patterns constraints site_checks transforms convex nn priors distributions
    ordinal engine.compiler engine.sampler engine.tracing engine whole_frame results plot mcmc svi
    inference.data inference inference.hypotheses
""".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports_of(module):
    """Those inside functions count too."""
    package = module if FILES[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{name.name}" if f"{base}.{name.name}" in FILES else base for name in node.names)


def test_no_import_runs_upward():
    def layer(module):
        names = [name for name in LAYERS if f"{module}.".startswith(f"torch_boundcorr.{name}.")]
        return LAYERS.index(max(names, key=len)) if "." in module else len(LAYERS)

    assert [(own, other) for own in FILES for other in imports_of(own) if layer(other) > layer(own)] == []


def test_no_files_import_each_other_in_a_circle():
    sorter = TopologicalSorter({module: set(imports_of(module)) for module in FILES})
    assert set(sorter.static_order()) == set(FILES)
