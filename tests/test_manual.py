"""The tutorials and the code in the docs run, and the package keeps its shape."""

import ast
import re

import pytest

from tests.helpers import ROOT, python

PAGES = [
    page
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text()
]
LAST_WORDS = {
    "first_run": "overview.png",
    "botorch_drop_in": "Thompson: regret",
    "ax_replications": "loss",
    "simulator_in_parallel": "centre of the box",
    "large_data": "Result: minimum",
    "own_embedding": "Result: minimum",
    "deadlines": "on fresh streams",
}
LAYERS = ["models", "acquisition", "loop", "ax"]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("tutorials/*.py")))
def test_tutorial(name, tmp_path):
    assert LAST_WORDS[name] in python(
        ROOT / "tutorials" / f"{name}.py", cwd=tmp_path, MAMBO_SHORT="1"
    )


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_code_in_the_docs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert python("-c", "\n".join(blocks), cwd=tmp_path)


def test_importing_loads_no_extra():
    loaded = python("-c", "import sys, botorch_mambo; print(*sys.modules)").split()
    extras = {"ax", "optuna", "matplotlib", "dask", "distributed"}
    assert "botorch" in loaded and not extras & set(loaded)


WITHOUT_BOTORCH_INTERNALS = """
import warnings, torch
from botorch.models.model import Model
from botorch.sampling.pathwise import posterior_samplers
del posterior_samplers.DrawMatheronPaths, Model._set_transformed_inputs
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    from botorch_mambo import AggregatedEmbeddedGP
X = torch.linspace(0, 1, 9).double()[:, None]
mean = AggregatedEmbeddedGP(X, 3 * X).fit().posterior(X[4]).mean
print(any("Pathwise" in str(each.message) for each in caught), round(mean.item(), 2))
"""


def test_importing_survives_the_loss_of_botorch_internals():
    assert python("-c", WITHOUT_BOTORCH_INTERNALS).split() == ["True", "1.5"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    above = tuple(f"botorch_mambo.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    for path in (ROOT / "botorch_mambo" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith(above), path
