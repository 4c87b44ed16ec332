"""Every public object is documented to one standard, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import re

import attrs
import pytest
from oracles import ROOT
from public import PUBLIC

from ofdmfas import Block, Hierarchy

SOURCES = [file for top in ("ofdmfas", "blocks", "flows") for file in (ROOT / top).rglob("*.py")]
WITH_EXAMPLES = sorted(
    ".".join(["ofdmfas", *file.relative_to(ROOT).with_suffix("").parts]).replace(
        "ofdmfas.ofdmfas", "ofdmfas"
    )
    for file in SOURCES
    if ">>> " in file.read_text("utf-8")
)


def entries(doc, section):
    """The names under a heading of a Google-style docstring."""
    found = re.search(rf"^{section}:\n((?: .*\n)+)", doc + "\n", re.M)
    return set(re.findall(r"^    \**(\w+): \S", found[1], re.M)) if found else set()


def parameters(thing):
    if hasattr(thing, "with_traceback") or getattr(thing, "_is_protocol", False):
        return set()
    names = set(inspect.signature(thing).parameters)
    if isinstance(thing, type) and issubclass(thing, Block | Hierarchy):
        names -= set() if thing in (Block, Hierarchy) else {"name"}
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_object_has_its_purpose_its_parameters_and_an_example(name):
    thing = PUBLIC[name]
    doc = inspect.cleandoc(thing.__doc__)
    assert re.match(r".{15,}\.\n\n", doc), "start with one line that says what it does"
    assert "\nExample:\n    >>> " in doc
    assert not re.search(r"^\w+(, \w+)*  +\S", doc, re.M), "list parameters under Args:"
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "\nReturns:\n" in doc
    arguments, attributes = entries(doc, "Args"), entries(doc, "Attributes")
    if attributes and not arguments:  # we make it, and users only read it
        fields = attrs.fields_dict(thing) if attrs.has(thing) else ()
        assert {field for field in fields if field[0] != "_" and field != "name"} <= attributes
    elif f"``{getattr(thing, '__base__', thing).__name__}``, and takes the same" not in doc:
        assert arguments - {"message"} == parameters(thing)


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_hold(module, scratch, monkeypatch):
    """Those of public objects must import all that they use, so that they can be pasted.

    Whatever they make must have a short repr.
    """
    monkeypatch.syspath_prepend(scratch)
    public = {f"{thing.__module__}.{thing.__name__}" for thing in PUBLIC.values()}
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(importlib.import_module(module)):
        if example.name in public:
            example.globs = {"__name__": "__main__"}
        runner.run(example, clear_globs=False)
        made = example.globs.values() if example.name in public else ()
        ours = [thing for thing in made if type(thing).__module__.startswith("ofdmfas")]
        assert [text for text in map(repr, ours) if len(text) > 600 or "\n" in text] == []
    assert (runner.failures, runner.tries > 0) == (0, True)
