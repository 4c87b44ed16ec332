"""Tells the reference what only the running code knows: attrs' signatures, and blocks' ports."""

import inspect
import pkgutil
import re

import attrs
import griffe

from ofdmfas import Block
from ofdmfas.runtime.block import input_ports, output_ports


class Runtime(griffe.Extension):
    def on_object(self, *, obj, **_):
        if obj.docstring:  # mkdocstrings takes only the plural for a doctest
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class(self, *, cls, **_):
        if cls.docstring is None or "\nExample" not in cls.docstring.value:  # not public
            return
        kind = pkgutil.resolve_name(cls.path)
        doc = cls.docstring.value
        if "\nAttributes:" in doc and "\nArgs:" not in doc:  # users only read such an object
            cls.members.pop("__init__", None)
        elif (attrs.has(kind) or issubclass(kind, tuple)) and "__init__" not in cls.members:
            cls.set_member("__init__", constructor(kind, cls))
        if issubclass(kind, Block) and kind is not Block:
            text, *sections = re.split(r"(?m)^(?=\w+:$)", doc)
            cls.docstring.value = "".join([text, ports(kind), "\n\n", *sections])
        if attrs.has(kind):  # so that a result shows the methods of its private bases
            for base in cls.mro():
                if base.name in ("Summary", "Outcome"):
                    for name, member in base.members.items():
                        cls.members.setdefault(name, griffe.Alias(name, member, parent=cls))


def constructor(kind, cls):
    fields = {field.alias: field for field in getattr(kind, "__attrs_attrs__", ())}
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    for name, parameter in inspect.signature(kind).parameters.items():
        if name == "name" and issubclass(kind, Block) and kind is not Block:
            continue
        member = cls.all_members.get(fields[name].name if fields else name)
        parameters.append(
            griffe.Parameter(
                name,
                annotation=member and member.annotation,
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=default_of(fields[name].default if fields else parameter.default),
            )
        )
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


def default_of(default):
    if isinstance(default, attrs.Factory):
        return "..." if default.takes_self else f"{default.factory.__name__}()"
    if default is attrs.NOTHING or default is inspect.Parameter.empty:
        return None
    return repr(default).replace("mappingproxy({})", "{}")


def ports(kind):
    sides = []
    for side, of in (("inputs", input_ports), ("outputs", output_ports)):
        if isinstance(getattr(kind, side), property):
            shown = ["by its settings"]
        else:
            shown = [
                f"*{name}* " * (name != side[:-1]) + f"`{port}`" + " (optional)" * port.optional
                for name, port in of(kind).items()
            ]
        sides.append(f"**{side.capitalize()}:** {', '.join(shown) or 'none'}.")
    return " ".join(sides)
