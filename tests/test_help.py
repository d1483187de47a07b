"""`help()` serves: every public callable has a docstring in BoTorch's form, whose examples run."""

import doctest
import inspect
import re
import sys
from importlib import import_module
from pkgutil import iter_modules

import matplotlib.pyplot as plt
import pytest

import botorch_mambo
from botorch_mambo import MamBO, maximize, minimize, pareto
from tests.helpers import BOX

MODULES = [botorch_mambo] + [
    import_module(f"botorch_mambo.{module.name}")
    for module in iter_modules(botorch_mambo.__path__)
    if not module.name.startswith("_")
]
MAIN = "minimize maximize MamBO MamBO.add MamBO.ask MamBO.tell Choice Result load_result"


def public_callables():
    """What the modules export, and the public methods that our own classes define."""
    found = {name: getattr(module, name) for module in MODULES for name in module.__all__}
    found["History.to_frame"] = botorch_mambo.Result.__annotations__["history"].to_frame
    for name, kind in list(found.items()):
        for method, function in vars(kind).items() if inspect.isclass(kind) else ():
            is_override = any(hasattr(base, method) for base in kind.__mro__[1:])
            has_own_words = not is_override or ">>>" in (function.__doc__ or "")
            if inspect.isfunction(function) and not method.startswith("_") and has_own_words:
                found[f"{name}.{method}"] = function
    return found


CALLABLES = public_callables()
EXAMPLES = [name for name, each in CALLABLES.items() if ">>>" in (each.__doc__ or "")]


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_explains_the_arguments_and_the_result(name):
    thing = CALLABLES[name]
    text = inspect.getdoc(thing)
    assert thing.__doc__
    if inspect.isclass(thing):
        if issubclass(thing, Exception):
            return
        text += thing.__init__.__doc__ or ""
    signature = inspect.signature(thing)
    parameters = [p for p in signature.parameters if p != "self" and not p.startswith("_")]
    assert not parameters or re.search(r"^ *(Args|Attributes):$", text, re.MULTILINE)
    if not re.search(r"arguments are as in\s+`", text):
        assert not [p for p in parameters if not re.search(rf"\b{p}(, \w+)*:", text)]
    if inspect.isfunction(thing) and signature.return_annotation not in (None, "None"):
        assert "Returns:" in text


def test_the_main_callables_have_examples():
    assert {"AggregatedEmbeddedGP", "AggregatedEmbeddedGP.fit", "BasisMean"} <= set(EXAMPLES)
    assert set(MAIN.split()) <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    thing, report = CALLABLES[name], []
    names = vars(botorch_mambo) | vars(sys.modules[thing.__module__])
    test = doctest.DocTestParser().get_doctest(thing.__doc__, names, name, None, None)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        test, out=report.append
    )
    plt.close("all")
    assert attempted and not failed, "".join(report)


def test_the_entry_points_share_their_options():
    assert inspect.signature(minimize) == inspect.signature(maximize)
    options = {**inspect.signature(minimize).parameters}
    for name, parameter in inspect.signature(pareto).parameters.items():
        assert options.setdefault(name, parameter) == parameter
    assert options.keys() - inspect.signature(pareto).parameters.keys() == {"metric"}
    for name, parameter in inspect.signature(MamBO).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name not in ("budget", "objectives"):
            assert options[name] == parameter
    for parameter in options.values():
        assert parameter.annotation is not parameter.empty


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(sum, BOX, 9, constraint=[]), "`minimize`.*Did you mean `constraints`"),
        (lambda: maximize(sum, BOX, budgt=9), "Did you mean `budget`"),
        (lambda: MamBO(BOX, logscale=[0]), "`MamBO` has no option.*Did you mean `log_scale`"),
        (lambda: MamBO(BOX, jac=None), r"help\(MamBO\)"),
        (lambda: MamBO(BOX, model_options={"kernal": "rbf"}), "Did you mean `kernel`"),
    ],
)
def test_a_misspelt_option_is_refused_with_the_nearest_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
