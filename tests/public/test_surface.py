"""A program written against a release keeps working, and the docstrings describe all that it may call."""

import doctest
import inspect
import json
import re
from functools import cached_property
from pathlib import Path
from typing import get_args

import pytest

import frim_bridge as fb
from frim_bridge.choices import Level, PlotKind
from frim_bridge.output.plots import PLOTS
from frim_bridge.output.question_plots import QUESTIONS
from tests.public.surface import arguments, breaches, public_objects, surface
from tests.support import example

RELEASES = sorted(Path(__file__).with_name("released").glob("*.json"))
DOCUMENTED = {
    name: value for name, value in public_objects() if callable(value) or isinstance(value, property | cached_property)
}


def test_every_released_name_argument_and_flag_is_still_there():
    assert RELEASES
    for path in RELEASES:
        assert breaches(json.loads(path.read_text()), surface()) == [], path.name


def test_only_optional_additions_pass():
    released = {"f": {}, "f(x)": {"position": 0, "default": "1"}}
    assert not breaches(released, released | {"f(y)": {"default": "2"}, "g": {}, "g(x)": {"required": True}})
    assert breaches(released, {"f": {}}) == ["f(x) is gone"]
    assert breaches(released, released | {"f(x)": {"position": 0, "default": "2"}})
    assert breaches(released, released | {"f(x)": {"position": 1, "default": "1"}})
    assert breaches(released, released | {"f(y)": {"required": True}})
    required = released | {"f(x)": {"position": 0, "required": True}}
    assert not breaches(required, released) and breaches(released, required)


def test_the_literals_are_the_choices_on_offer():
    fit = example("gaussian", "paper")[1]
    assert set(get_args(PlotKind)) == {*PLOTS, *QUESTIONS}
    assert set(get_args(Level)) == {
        "total",
        *(level.name for level in fit._record.model.population.random_terms.levels),
    }
    assert fit.plot("fixed_effects").data.equals(fit.plot("coefficients").data)


def section(docstring, title):
    """The lines under a numpydoc heading."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return found[1].splitlines() if found else []


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_covers_each_argument_and_the_result(name):
    value = DOCUMENTED[name]
    docstring = inspect.getdoc(value)
    assert docstring
    entries = [line.partition(" : ")[0] for line in section(docstring, "Parameters") if line[:1].strip()]
    described = [word.lstrip("*") for entry in entries for word in entry.split(", ")]
    assert sorted(described) == sorted(argument.name for argument in arguments(value))
    if inspect.isroutine(value) and callable(value) and inspect.signature(value).return_annotation is not None:
        assert section(docstring, "Returns")


@pytest.mark.parametrize("name", [name for name, value in DOCUMENTED.items() if ">>>" in (value.__doc__ or "")])
def test_the_docstrings_examples(name):
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), {"fb": fb}, name, None, 0)
    assert not doctest.DocTestRunner().run(examples).failed
