"""help() describes every argument in place, with its default, and its examples are right."""

import doctest
import inspect
import re

import pytest

import skfe
from tests.contract.cases import every_estimator, fitted

PUBLIC = {
    name: getattr(module, name)
    for module in (skfe, skfe.datasets, skfe.model_selection)
    for name in module.__all__
    if callable(getattr(module, name))
}
METHODS = {
    method.__qualname__: method
    for cls in filter(inspect.isclass, PUBLIC.values())
    for name, method in inspect.getmembers(cls, inspect.isfunction)
    if method.__module__.startswith("skfe") and not re.search("^_|^set_|_routing$", name)
}


def entries(documented, heading):
    """A section of a docstring, as a name → its type and its description."""
    section = re.search(rf"^{heading}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(documented), re.DOTALL | re.MULTILINE)
    found = re.findall(r"^(\w[\w, ]*?)(?: : (.*))?$((?:\n .*)*)", section[1] if section else "", re.MULTILINE)
    return {name: (kind, text.strip()) for names, kind, text in found for name in names.split(", ")}


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_every_argument_is_described_with_its_default(name):
    documented = (PUBLIC | METHODS)[name]
    parameters = {key: value for key, value in inspect.signature(documented).parameters.items() if key != "self"}
    described = entries(documented, "Parameters")
    assert set(described) == set(parameters)
    for key, (kind, text) in described.items():
        assert text, key
        assert not re.match("As for|Likewise", text), key
        if parameters[key].default is not inspect.Parameter.empty:
            assert kind.endswith(f"default {parameters[key].default!r}".replace("'", '"')), key


@every_estimator
def test_every_fitted_attribute_is_described(case):
    _, model = fitted(case, 0)
    attributes = {key for key in vars(model) if key.endswith("_") and not key.startswith("_")}
    assert attributes <= set(entries(type(model), "Attributes"))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    assert any(step.want for step in example.examples)
    assert not doctest.DocTestRunner().run(example).failed
