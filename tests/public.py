"""Every public object, by the name under which the reference lists it."""

import importlib
import inspect

PACKAGES = "blocks flows flows.plots optimize channel estimate modems io abc".split()  # noqa: SIM905
PUBLIC = {}
for package in ["ofdmfas", *(f"ofdmfas.{name}" for name in PACKAGES)]:
    module = importlib.import_module(package)
    for name in module.__all__:
        if callable(found := getattr(module, name)) and found not in PUBLIC.values():
            PUBLIC[f"{package}.{name}"] = found


def methods(kind):
    """The public methods and properties that a class defines or has from a class of ours."""
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("ofdmfas")]
    members = {name: member for base in ours for name, member in vars(base).items()}
    return {
        name: member
        for name, member in members.items()
        if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
    }
