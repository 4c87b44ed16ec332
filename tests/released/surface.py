"""The public signatures, flags and scenario keys of the installed release, as plain data."""

import argparse
import importlib
import inspect
import pkgutil

import attrs

from ofdmfas.flows import Scenario, cli
from ofdmfas.flows.studies.fingerprint import Fingerprints

MODULES = [
    "ofdmfas",
    *(
        f"ofdmfas.{name}"
        for name in ("blocks", "channel", "estimate", "figures", "io", "model", "optimize")
    ),
    *(f"ofdmfas.flows{name}" for name in ("", ".cli", ".plots", ".result", ".studies")),
    "ofdmfas.runtime",
    "ofdmfas.abc",
]


def parameters(function):
    """Each parameter as "name kind default". A default that is not plain data reads "..."."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, str | int | float | None) else "..."

    listed = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in listed]


def described(name, thing):
    """A public name, and each public member if it is a class. None stands for a plain value."""
    ours = getattr(thing, "__module__", "").startswith("ofdmfas")
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    yield name, parameters(thing) if ours and callable(thing) and not is_error else None
    if ours and inspect.isclass(thing) and not is_error:
        fields = attrs.fields_dict(thing) if attrs.has(thing) else ()
        for member in sorted({*dir(thing), *fields}):
            if not member.startswith("_") or (member == "__call__" and member in vars(thing)):
                value = getattr(thing, member, None)
                method = inspect.isfunction(value) or inspect.ismethod(value)
                yield f"{name}.{member}", parameters(value) if method else None


def signatures():
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        for name in module.__all__:
            thing = getattr(module, name)
            home = getattr(thing, "__module__", "")
            # A class that several modules export is described once.
            again = any(pkgutil.resolve_name(k) is thing for k in found if k.endswith(f":{name}"))
            key = f"{path}:{name}"
            found |= {key: None} if again and home else dict(described(key, thing))
    return found


def digests():
    """Of each public function and class, as a study's journal would take it."""
    named = {key: pkgutil.resolve_name(key) for key in signatures() if "." not in key.split(":")[1]}
    return {key: Fingerprints()(thing) for key, thing in named.items() if callable(thing)}


def flags():
    found = {}
    for module in cli.COMMANDS:
        parser = argparse.ArgumentParser()
        module.configure(parser)
        for action in parser._actions:
            for name in action.option_strings or [action.dest]:
                key = f"{module.__name__.rpartition('.')[2]} {name}"
                found[key] = [action.nargs, action.default, action.required]
    return found


def surface():
    return {"signatures": signatures(), "flags": flags(), "scenario": Scenario().as_dict()}
