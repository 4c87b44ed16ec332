"""How a study's journal knows each public function and class."""

import importlib

from ofdmfas.flows.studies.identity import Fingerprints

PACKAGES = "abc blocks channel estimate flows flows.plots io model optimize runtime"


def digests():
    found = {}
    for path in ["ofdmfas", *(f"ofdmfas.{name}" for name in PACKAGES.split())]:
        module = importlib.import_module(path)
        things = {f"{path}:{name}": getattr(module, name) for name in module.__all__}
        found |= {key: Fingerprints()(thing) for key, thing in things.items() if callable(thing)}
    return found
