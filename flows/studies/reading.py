"""Studies from TOML files, and the built-in ones by name."""

from pathlib import Path
from typing import Any

import attrs

from ofdmfas.checks import check_whole
from ofdmfas.errors import InputError, suggest
from ofdmfas.files import PathLike
from ofdmfas.flows.scenario import DEFAULTS, flatten
from ofdmfas.flows.studies.plan import points_of
from ofdmfas.flows.studies.study import Study
from ofdmfas.io.toml_file import read_toml

FORMAT_VERSION = 1
BUILT_IN = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
FIELDS = tuple(attrs.fields_dict(Study))


def load_study(name_or_file: PathLike) -> Study:
    """A built-in study such as "paper-snr", or the one in a TOML file."""
    file = BUILT_IN.get(name_or_file) if isinstance(name_or_file, str) else None
    file = file or Path(name_or_file)
    if not file.suffix and not file.exists():
        raise InputError(f"{file} is no file and no built-in study; {suggest(str(file), BUILT_IN)}")
    fields = read_toml(file)
    try:
        study = _study(fields, file.parent)
        points_of(study)  # a wrong swept key or value is blamed on the file
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return study


def _study(fields: dict[str, Any], folder: Path) -> Study:
    version = fields.pop("version", FORMAT_VERSION)
    check_whole("version", version, 1)
    if version > FORMAT_VERSION:
        raise InputError(f"its format version is {version}, over {FORMAT_VERSION}; upgrade ofdmfas")
    if not fields:
        raise InputError("it holds no study; write at least a [grid] with a key to sweep")
    for name, value in fields.items():
        _check_place(name, value)
    if "paths" in fields:
        if not isinstance(fields["paths"], str):
            raise InputError("paths must name a file; the number of paths is channel.paths")
        fields["paths"] = folder / fields["paths"]
    return Study(**fields)


def _check_place(name: str, value: Any) -> None:
    keys = flatten({name: value})
    if name not in FIELDS:
        if known := [key for key in keys if key in DEFAULTS and key != "trial"]:
            raise InputError(f"{known[0]} belongs under [scenario], [grid] or [each]")
        raise InputError(f"unknown key {name!r}; {suggest(name, FIELDS)}")
    for key in keys:
        section, _, inner = key.partition(".")
        if inner in FIELDS and inner != "paths":
            raise InputError(f"{inner} stands under [{section}]; move it above the first section")
