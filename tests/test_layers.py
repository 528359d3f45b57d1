import ast
import graphlib
import subprocess
import sys

import pytest

from tests.fleets import ROOT

pytestmark = pytest.mark.quick

LAYERS = ["kernels", "workflows", "edges"]
STAGES = [
    "tables",
    "batching",
    "data",
    "preprocessing",
    "fitting",
    "scoring",
    "selection",
    "evaluation",
    "decisions",
]


def imports(path):
    """The dotted names that a source file imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:2])
def test_imports_point_down(layer):
    names = {name for path in (ROOT / "jaxrul" / layer).rglob("*.py") for name in imports(path)}
    assert any(name.startswith("jaxrul.kernels") for name in names)
    above = tuple(f"jaxrul.{other}" for other in LAYERS[LAYERS.index(layer) + 1 :])
    assert not [name for name in names if name.startswith(above)]
    if layer == "kernels":
        libraries = {name.partition(".")[0] for name in names} - sys.stdlib_module_names
        assert libraries <= {"jaxrul", "jax", "jaxtyping", "equinox", "numpy"}


def module_of(name):
    """The source file's module that holds a dotted name."""
    path = ROOT.joinpath(*name.split("."))
    found = path.with_suffix(".py").exists() or path.is_dir()
    return name if found or "." not in name else module_of(name.rpartition(".")[0])


GRAPH = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): {
        module_of(name) for name in imports(path) if name.startswith("jaxrul.")
    }
    for path in (ROOT / "jaxrul").rglob("*.py")
}


def test_no_import_goes_in_a_circle():
    assert "jaxrul.kernels.life.moments" in GRAPH["jaxrul.kernels.life.base"]
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_workflows_go_the_way_that_data_goes():
    def stage(module):
        folder = module.removeprefix("jaxrul.workflows.").partition(".")[0]
        return STAGES.index(folder) if folder in STAGES else -1

    steps = [(a, b) for a in GRAPH if a.startswith("jaxrul.workflows") for b in GRAPH[a]]
    assert {stage(a) for a, _ in steps} >= set(range(len(STAGES)))
    assert not [(a, b) for a, b in steps if stage(b) > stage(a)]


def test_importing_and_fitting_change_no_jax_setting():
    script = """
import jax
before = dict(jax.config.values)
import jaxrul
[getattr(jaxrul, name) for name in jaxrul.__all__]
model = jaxrul.fit(jaxrul.read_fleet("examples/fleet.csv"), "linear").model
assert model.drift.dtype == "float64"
assert {name: jax.config.values[name] for name in before} == before
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
