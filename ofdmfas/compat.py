"""The spellings of earlier releases, which keep working without a warning. All of them stand here.

A program may use either spelling. What is stored keeps the one that its format was released with,
so that no file changes its meaning: a scenario's ``as_dict``, updates, tags and journals.
"""

import functools
import importlib
import importlib.abc
import importlib.machinery
import inspect
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeVar, cast

T = TypeVar("T")

# Today's name of a key, a pilot plan, a pushed value, a tag or a block, and the stored one.
STORED = {
    "control.reference_antenna": "control.anchor",
    "tdm": "turns",
    "clock_correction": "trim",
    "ranging": "call",
    "timing_error": "lateness",
}
# In the rest, the released name comes first.
ATTRIBUTES = {
    "ControlKeys": {"anchor": "reference_antenna"},
    "Controller": {"anchor": "reference_antenna", "foretell": "predict"},
    "Crystal": {"trim": "clock_correction", "lateness": "timing_error"},
    "Estimate": {"trim": "clock_correction"},
    "Estimator": {"learner": "method", "trim": "clock_correction"},
    "Formula": {"lateness": "timing_error"},
    "Spec": {"facts": "metadata"},
}
KEYWORDS = {
    "ControlKeys.__init__": {"anchor": "reference_antenna"},
    "Controller.__init__": {"anchor": "reference_antenna"},
    "Crystal.__init__": {"trim": "clock_correction"},
    "Estimate.__init__": {"trim": "clock_correction"},
    "Estimator.__init__": {"learner": "method", "trim": "clock_correction"},
    "Formula.work": {"lateness": "timing_error"},
    "PerSubcarrier.precoders": {"blur": "csi_error"},
    "PowerLimit.precoders": {"blur": "csi_error"},
    "Receiver.__init__": {"learner": "estimator"},
    "Spec.__init__": {"facts": "metadata"},
    "Spec.declare": {"facts": "metadata"},
    "TotalBudget.precoders": {"blur": "csi_error"},
    "estimate_paths": {"learner": "estimator"},
}
EXPORTS = {
    "ofdmfas.estimate": {"Learner": "ofdmfas.estimate:ChannelEstimator"},
    "ofdmfas.model": {"random_paths": "ofdmfas.channel.fading:random_paths"},
    "ofdmfas.optimize": {"stands_on": "ofdmfas.optimize:constrain_positions"},
}
MODULES = {
    "ofdmfas.figures": "ofdmfas.output.figures",
    "ofdmfas.flows.settings": "ofdmfas.scenario.loading",
}
# A journal's digest of a user's function takes in where each of our names in it was defined.
HOMES = {
    "CarrierOffset": "blocks.air.oscillators:CarrierOffset",
    "ChannelEstimator": "estimate.learner:Learner",
    "Crystal": "blocks.air.crystal:Crystal",
    "DCOffset": "blocks.air.receiver:DCOffset",
    "PhaseNoise": "blocks.air.oscillators:PhaseNoise",
    "Pilot": "estimate.learner:Pilot",
    "Quantizer": "blocks.air.nonlinear:Quantizer",
    "RappAmplifier": "blocks.air.nonlinear:RappAmplifier",
    "ReceiverGain": "blocks.air.receiver:ReceiverGain",
    "StartOffset": "blocks.air.receiver:StartOffset",
    "TimingOffset": "blocks.air.timing:TimingOffset",
    "constrain_positions": "optimize.scheme:stands_on",
    "estimate_paths": "estimate.listener:estimate_paths",
    "save_figure": "figures:save_figure",
    **{name: f"flows.analysis:{name}" for name in ("Analysis", "analyze")},
    **{name: f"flows.simulation.loop:{name}" for name in ("Loop", "build_loop")},
    **{name: f"flows.simulation.realization:{name}" for name in ("optimize", "problem")},
    "Scenario": "flows.scenario:Scenario",
    "info": "flows.inspecting:info",
    "load_scenario": "flows.settings:load_scenario",
    "replay": "flows.simulation.replaying:replay",
}
_CURRENT = {stored: current for current, stored in STORED.items()}


def stored_name(name: str) -> str:
    return STORED.get(name, name)


def current_name(name: str) -> str:
    return _CURRENT.get(name, name)


class StoredNames(dict[str, Any]):
    """Values under their stored names, which are also found under today's."""

    def __missing__(self, name: str) -> Any:
        if name not in STORED:
            raise KeyError(name)
        return self[STORED[name]]

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(stored_name(name))

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(stored_name(name), default)


def released_home(thing: Any) -> tuple[str, str]:
    """The module and the name under which one of our functions or classes was first released."""
    module, name = thing.__module__, thing.__qualname__
    if module.startswith("ofdmfas.") and name in HOMES:
        module, _, name = f"ofdmfas.{HOMES[name]}".partition(":")
    return module, name


def keeps_released_names(thing: T) -> T:
    """A decorator that gives a function or a class what the tables list for it or its bases."""
    if not isinstance(thing, type):
        function = cast(Callable[..., Any], thing)
        return cast(T, _taking(KEYWORDS[function.__name__], function))
    ours = [base.__name__ for base in thing.__mro__ if base.__module__.startswith("ofdmfas.")]
    for key, keywords in KEYWORDS.items():
        owner, _, name = key.partition(".")
        if owner in ours and (method := vars(thing).get(name)):
            setattr(thing, name, _taking(keywords, method))
    if thing.__module__.startswith("ofdmfas."):
        for old, new in ATTRIBUTES.get(thing.__name__, {}).items():
            setattr(thing, old, _alias(new))
    return thing


def released_exports(module: str) -> Callable[[str], Any]:
    """A package's ``__getattr__`` for its released names, which this adds to its ``__all__``."""
    sys.modules[module].__all__.extend(EXPORTS[module])

    def find(name: str) -> Any:
        if name not in EXPORTS[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, current = EXPORTS[module][name].partition(":")
        return getattr(importlib.import_module(home), current)

    return find


def _alias(name: str) -> Any:
    class Alias:
        def __get__(self, instance: Any, owner: type) -> Any:
            return getattr(owner, name, self) if instance is None else getattr(instance, name)

        def __set__(self, instance: Any, value: Any) -> None:
            setattr(instance, name, value)

    return Alias()


def _taking(keywords: Mapping[str, str], function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, with a signature that has every released parameter in its place."""
    signature = inspect.signature(function)
    listed, renamed = list(signature.parameters.values()), {}
    for old, new in keywords.items():
        if (parameter := signature.parameters.get(new)) is None or old in signature.parameters:
            continue
        listed[listed.index(parameter)] = parameter.replace(name=old)
        if parameter.kind is not parameter.VAR_KEYWORD:
            listed.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
            renamed[old] = new

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        # The released spelling wins, since attrs.evolve passes the present value under today's.
        named |= {new: named.pop(old) for old, new in renamed.items() if old in named}
        return function(*arguments, **named)

    listed.sort(key=lambda parameter: parameter.kind)
    call.__dict__["__signature__"] = signature.replace(parameters=listed)
    return call


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])


sys.meta_path.append(_MovedModules())
