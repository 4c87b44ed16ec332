"""What names a trial in a journal: all that decides its numbers, and nothing else.

A function is its code and all that this reaches: defaults, closure, globals, and what it names in
the user's own modules. Installed libraries count by name, and files by ``noting_files``.
"""

import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

import ofdmfas
from ofdmfas.errors import InputError
from ofdmfas.io.migrations import released_home, stored_keys
from ofdmfas.scenario.loading import no_bytecode
from ofdmfas.scenario.scenario import Scenario

_BY_COMPUTED_NAME = {"getattr", "vars", "globals", "eval", "__dict__"}
# Generated, or set as a class is used; some differ from process to process.
_OF_NO_ACCOUNT = ("__hash__", "__repr__", "__weakref__", "__dict__")

# What a function became by running, such as with a cache filled, and what it was before.
_FORMERLY: dict[str, str] = {}

_LIBRARIES = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
INSTALLED = [Path(folder).resolve() for folder in _LIBRARIES]
_NO_DATA = [*INSTALLED, Path(ofdmfas.__file__).parent, Path("/proc"), Path("/sys")]
_CODE = (".py", ".pyc", ".so", ".nbi", ".nbc")  # of which digests of functions tell, or nothing
_OPENED: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)


class Fingerprints:
    """Call it for a digest. ``modules`` gathers the user's own modules that were reached."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._parts: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        try:
            return _Walk(self.modules).digest(value)
        except RecursionError:
            raise InputError(f"{value!r:.80} refers to objects that nest too deeply") from None

    def of(self, part: Any) -> Any:
        """A function's or a channel's digest as first taken. A name, or None, stands for itself."""
        if isinstance(part, str | None):
            return part
        if id(part) not in self._parts:
            digest = self(part)
            self._parts[id(part)] = part, _FORMERLY.get(digest, digest)
        return self._parts[id(part)][1]

    def settle(self) -> None:
        """What checks and trials in this process changed in the parts was no edit."""
        for part, before in self._parts.values():
            if (after := self(part)) != before:
                _FORMERLY[after] = before


def digest_of(*parts: Any) -> str:
    """Of values whose ``repr`` tells all."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class _Walk:
    def __init__(self, modules: set[str]) -> None:
        self._modules = modules
        self._home = ""  # the package of the first code met is the user's, even if installed
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if value is None or type(value) in (str, bytes, bool, int, float, complex):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, f"back to {getattr(value, '__qualname__', '')}"
            parts = [self.digest(part) for part in self._parts(value)]
            self._seen[id(value)] = value, digest_of(type(value).__name__, parts)
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        match value:
            case np.ndarray() if type(value) is np.ndarray and not value.dtype.hasobject:
                return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
            case tuple() | list() if type(value) in (tuple, list):
                return value
            case set() | frozenset():
                return sorted(map(self.digest, value))
            case Mapping() if type(value).__module__ == "builtins":
                return list(value.items())
            case CodeType():
                names = value.co_names, value.co_varnames
                return value.co_code, value.co_exceptiontable, value.co_consts, names
            case FunctionType():
                return self._function(value)
            case ModuleType():
                return self._members(value, None) if self._is_own(value) else [value.__name__]
            case type():
                return self._class(value)
            case property():
                return value.fget, value.fset
            case functools.cached_property():
                return [value.func]
            case classmethod() | staticmethod():
                return [value.__func__]
            case _ if "__wrapped__" in getattr(value, "__dict__", ()):
                if not self._is_own(sys.modules.get(type(value).__module__)):
                    return [value.__wrapped__]  # a cache or a compiler, which changes no result
        return _state(value)

    def _function(self, function: FunctionType) -> Any:
        if _top(function.__module__ or "") == "ofdmfas":
            # Our own decorators change no result, unlike a user's wrapper of one of our functions.
            function = inspect.unwrap(function, stop=_is_foreign)
        cells = [_content(cell) for cell in function.__closure__ or ()]
        home = function.__globals__.get("__name__", "")
        if home in sys.modules and not self._is_own(sys.modules[home], may_be_home=True):
            place = released_home(function) if _top(home) == "ofdmfas" else None
            closure = (cells, vars(function)) if cells else ()
            return *(place or (home, function.__qualname__)), closure
        codes = list(_nested(function.__code__))
        names = {name for code in codes for name in code.co_names}
        reached = [
            self._members(value, names) if self._is_own(value) else value
            for value in [*cells, *self._reached(codes, function.__globals__)]
        ]
        if "globals" in names or "eval" in names:
            reached.append(_public(function.__globals__))
        defaults = function.__defaults__, function.__kwdefaults__
        return function.__code__, *defaults, vars(function), reached

    def _reached(self, codes: list[CodeType], scope: dict[str, Any]) -> Iterator[Any]:
        """The globals that code loads, and the user's modules that it imports as it runs."""
        for code in codes:
            steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
            for index, step in enumerate(steps):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in scope:
                    yield scope[step.argval]
                elif step.opname == "IMPORT_NAME":
                    level, members = steps[index - 2].argval, steps[index - 1].argval
                    with contextlib.suppress(Exception), no_bytecode():
                        spec = None if level else importlib.util.find_spec(_top(step.argval))
                        if level or (spec and self._is_own_place(spec.name, spec.origin)):
                            yield __import__(step.argval, scope, {}, members, level)

    def _members(self, module: ModuleType, names: set[str] | None, *inside: ModuleType) -> Any:
        """Those of a module that code with these names can reach."""
        public = _public(vars(module))
        if names is None or names & _BY_COMPUTED_NAME or not names & public.keys():
            return sorted(public.items(), key=lambda item: item[0])
        members = [(name, public[name]) for name in sorted(names & public.keys())]
        return [
            (name, self._members(value, names, module, *inside) if self._is_own(value) else value)
            for name, value in members
            if not any(value is outer for outer in inside)
        ]

    def _class(self, kind: type) -> Any:
        if not self._is_own(sys.modules.get(kind.__module__), may_be_home=True, unknown=True):
            return released_home(kind)
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in (*_OF_NO_ACCOUNT, "_abc_impl")
            and (callable(member) or not name.startswith("__"))
        }
        return kind.__bases__, members

    def _is_own(self, module: Any, *, may_be_home: bool = False, unknown: bool = False) -> bool:
        if not isinstance(module, ModuleType):
            return unknown
        name = module.__name__
        if may_be_home and not self._home and not _is_standard(name):
            self._home = _top(name)
        own = self._is_own_place(name, getattr(module, "__file__", None))
        if own and name != "__main__":
            self._modules.add(name)
        return own

    def _is_own_place(self, name: str, file: str | None) -> bool:
        if _is_standard(name):
            return False
        return _top(name) == self._home or not _is_installed(file or _file_of(_top(name)))


def _is_foreign(wrapper: Any) -> bool:
    """Tell by its globals, since ``functools.wraps`` gives it the module of what it wraps."""
    return not _is_standard(getattr(wrapper, "__globals__", {}).get("__name__", "ofdmfas"))


def _is_standard(name: str) -> bool:
    """Whether it is this package, which counts by its release, or Python's or numpy's own."""
    if _top(name) in ("ofdmfas", "numpy", "scipy"):
        return True
    file = _file_of(_top(name))
    return _top(name) in sys.stdlib_module_names and (not file or _is_installed(file))


@functools.cache
def _is_installed(file: str | None) -> bool:
    return file is not None and any(Path(file).resolve().is_relative_to(top) for top in INSTALLED)


def _file_of(name: str) -> str | None:
    return getattr(sys.modules.get(name), "__file__", None)


def _top(name: str) -> str:
    return name.partition(".")[0]


def _public(scope: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in scope.items() if not name.startswith(("__", "@"))}


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _state(value: Any) -> Any:
    """An object as pickle would take it apart, less what it has cached."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        return type(value), getattr(value, "__dict__", None)
    if isinstance(reduced, str):
        return [reduced]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if len(parts) > 2 and isinstance(parts[2], dict):
        cached = functools.cached_property
        parts[2] = {
            name: part
            for name, part in parts[2].items()
            if not isinstance(getattr(type(value), str(name), None), cached)
        }
    return parts


def settings_of(scenario: Scenario) -> dict[str, Any]:
    """The keys off their defaults as JSON holds them, so that a new key changes no digest."""
    changes = scenario.changes() | dict.fromkeys(scenario.code(), "a function")
    return {key: _plain(value) for key, value in stored_keys(changes).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


@contextmanager
def noting_files(digests: dict[str, str | None]) -> Iterator[None]:
    """Enter each data file that Python opens meanwhile, and only reads, with its digest."""
    _listen()
    opened: dict[str, bool] = {}
    token = _OPENED.set(opened)
    try:
        yield
    finally:
        _OPENED.reset(token)
    for name in (name for name, written in opened.items() if not (written or name.endswith(_CODE))):
        path = Path(name).resolve()
        if not any(map(path.is_relative_to, _NO_DATA)) and (digest := digest_of_file(name)):
            digests[name] = digest


def digest_of_file(name: str) -> str | None:
    """Of its content, or None if there is no such file."""
    path = Path(name)
    if not path.is_file():
        return None
    state = path.stat()
    return _digest(path.resolve(), state.st_size, state.st_mtime_ns, state.st_ctime_ns)


@functools.lru_cache(maxsize=4096)
def _digest(path: Path, *_: object) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@functools.cache
def _listen() -> None:
    """Python has no way to remove the hook, so only studies of users' code add it."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _OPENED.get()) is not None:
            name, _, flags = arguments
            if not isinstance(name, int):
                written = bool(flags & (os.O_WRONLY | os.O_RDWR))
                opened[os.fsdecode(name)] = opened.get(os.fsdecode(name), False) or written

    sys.addaudithook(hook)
