"""The tutorials and the code in the docs run, and the package keeps its shape."""

import ast
import re
import shutil

import pytest

from benchmarks.report import guide
from tests.helpers import ROOT, python
from tests.test_help import MODULES

PAGES = [
    page
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    if "```python" in page.read_text() and page.name != "guide.md"
]
LAST_WORDS = {
    "first_run": "overview.png",
    "botorch_drop_in": "Thompson: regret",
    "paper_in_botorch": "replications",
    "run_length": "theory gives",
    "ax_replications": "loss",
    "simulator_in_parallel": "centre of the box",
    "large_data": "Result: minimum",
    "own_embedding": "Result: minimum",
    "trust_region": "the model expects",
    "deadlines": "on fresh streams",
    "pareto_front": "on_time: reported",
}
# Each may import only those before it. The top level's other modules come before all of them.
LAYERS = """
_space _readers models acquisition test_functions
loop._presets loop._config loop._data loop._planning loop._results loop._storage loop._run
loop._pickling loop._execution loop._mambo loop._driver loop._minimize loop._loading loop._hosted
loop.__init__ ax optuna plots _pickle_names __init__ __main__
""".split()  # noqa: SIM905


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("tutorials/*.py")))
@pytest.mark.slow
def test_tutorial(name, tmp_path):
    assert LAST_WORDS[name] in python(
        ROOT / "tutorials" / f"{name}.py", cwd=tmp_path, MAMBO_SHORT="1"
    )


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
@pytest.mark.slow
def test_code_in_the_docs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert python("-c", "\n".join(blocks), cwd=tmp_path)


@pytest.mark.slow
def test_the_guide_draws_its_pictures_and_finds_what_it_says(tmp_path):
    text = (ROOT / "docs/guide.md").read_text()
    shutil.copy(ROOT / "docs/guide.md", tmp_path)
    left = guide.rerun(tmp_path)
    drawn, kept = ({p.name for p in root.glob("guide/*")} for root in (tmp_path, ROOT / "docs"))
    assert drawn == kept == set(re.findall(r"\(guide/(.*?)\)", text))
    assert (tmp_path / "guide.md").read_text().count("```text") == text.count("```text")
    result, cost = left["result"], left["cost"]
    assert sum(result.importance[name] for name in ("heat", "dose", "hours")) > 0.9
    assert sum(cost(result.x, seed) for seed in range(1000)) / 1000 < 10.3
    assert left["calls"]["value"].min() < result.mean


def test_every_tutorial_is_listed():
    listed = re.findall(r"\(\.\./tutorials/(.*?)\)", (ROOT / "docs/tutorials.md").read_text())
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("tutorials/*.py"))


def test_the_reference_has_every_public_name_once():
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    public = {name for module in MODULES for name in module.__all__}
    public |= {"History", "Evaluation", "Front", "FrontPoint"}  # parts of a result
    assert sorted(name.rpartition(".")[2] for name in listed) == sorted(public)


def test_links_lead_to_files_of_the_repository():
    links = [
        page.parent / target
        for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
        for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text())
    ]
    assert len(links) > 50 and not [link for link in links if not link.exists()]


@pytest.mark.slow
def test_importing_loads_no_extra():
    loaded = python("-c", "import sys, botorch_mambo; print(*sys.modules)").split()
    extras = {"ax", "optuna", "matplotlib", "dask", "distributed"}
    assert "botorch" in loaded and not extras & set(loaded)


WITHOUT_BOTORCH_INTERNALS = """
import warnings, torch
from botorch.models.model import Model
from botorch.sampling import pathwise
del pathwise.posterior_samplers.DrawMatheronPaths, Model._set_transformed_inputs
del pathwise.gen_kernel_features
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    from botorch_mambo import AggregatedEmbeddedGP
X = torch.linspace(0, 1, 9).double()[:, None]
mean = AggregatedEmbeddedGP(X, 3 * X).fit().posterior(X[4]).mean
print(any("Pathwise" in str(each.message) for each in caught), round(mean.item(), 2))
"""


@pytest.mark.slow
def test_importing_survives_the_loss_of_botorch_internals():
    assert python("-c", WITHOUT_BOTORCH_INTERNALS).split() == ["True", "1.5"]


def layer_of(module):
    """Of a dotted name within the package. A file in `loop` must have its place in the list."""
    first, second, *_ = [*module.split("."), "__init__"]
    if first == "loop":
        return LAYERS.index(f"loop.{second if second.startswith('_') else '__init__'}")
    return LAYERS.index(first) if first in LAYERS else -1


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    package, upward, count = ROOT / "botorch_mambo", [], 0
    for path in package.rglob("*.py"):
        own = layer_of(".".join(path.relative_to(package).with_suffix("").parts))
        for name in imports_of(path):
            if name.startswith("botorch_mambo."):
                count += 1
                if layer_of(name.removeprefix("botorch_mambo.")) > own:
                    upward.append((path, name))
    assert count > 300 and not upward
