"""Studies from TOML files, and the built-in ones by name."""

from pathlib import Path
from typing import Any

import attrs

from ofdmfas.errors import InputError, blaming, suggest
from ofdmfas.flows.studies.plan import points_of
from ofdmfas.flows.studies.study import Study
from ofdmfas.io.text import read_toml
from ofdmfas.output.files import PathLike
from ofdmfas.scenario.keys import DEFAULTS
from ofdmfas.scenario.loading import Importer, is_reference
from ofdmfas.scenario.scenario import flatten
from ofdmfas.validation.checks import check_whole

FORMAT_VERSION = 1
BUILT_IN = {file.stem: file for file in sorted(Path(__file__).parent.glob("*.toml"))}
LABELLED = ("schemes", "metrics", "curves", "figure")
FIELDS = tuple(attrs.fields_dict(Study))


def load_study(name_or_file: PathLike, *, allow_code: bool = False) -> Study:
    """Load a built-in study, or one from a TOML file.

    Args:
        name_or_file: A name such as "paper-snr", or a path.
        allow_code: Whether the file may name a ``module:function``, which is then imported.

    Returns:
        The study.

    Example:
        >>> from ofdmfas import flows
        >>> list(flows.load_study("paper-snr").grid)
        ['snr_db']
    """
    file = BUILT_IN.get(name_or_file) if isinstance(name_or_file, str) else None
    allow_code, file = allow_code or bool(file), file or Path(name_or_file)
    if not file.suffix and not file.exists():
        raise InputError(f"{file} is no file and no built-in study; {suggest(str(file), BUILT_IN)}")
    fields = read_toml(file, labelled=LABELLED)
    with blaming(f"{file}: "):
        study = _study(fields, Importer(file.parent, allow_code))
        points_of(study)  # a wrong swept key or value is blamed on the file
    return study


def _study(fields: dict[str, Any], importer: Importer) -> Study:
    version = fields.pop("version", FORMAT_VERSION)
    check_whole("version", version, 1)
    if version > FORMAT_VERSION:
        raise InputError(f"its format version is {version}, over {FORMAT_VERSION}; upgrade ofdmfas")
    if not fields:
        raise InputError("it holds no study; write at least a [grid] with a key to sweep")
    for name, value in fields.items():
        _check_place(name, value)
    for name in fields.keys() & {"schemes", "metrics", "hook", "curves"}:
        fields[name] = importer(fields[name])
    for name in ("scenario", "grid", "each"):
        if isinstance(fields.get(name), dict):
            fields[name] = importer.in_keys(flatten(fields[name]))
    if "paths" in fields:
        fields["paths"] = _paths(fields["paths"], importer)
    return Study(**fields)


def _paths(given: Any, importer: Importer) -> Any:
    if isinstance(given, list):
        return [_paths(item, importer) for item in given]
    if not isinstance(given, str):
        raise InputError("paths must name a file or a folder; the number of paths is channel.paths")
    return importer(given) if is_reference(given) else importer.folder / given


def _check_place(name: str, value: Any) -> None:
    keys = flatten({name: value})
    if name not in FIELDS:
        if known := [key for key in keys if key in DEFAULTS and key != "trial"]:
            raise InputError(f"{known[0]} belongs under [scenario], [grid] or [each]")
        raise InputError(f"unknown key {name!r}; {suggest(name, FIELDS)}")
    for key in keys if name not in LABELLED else ():
        section, _, inner = key.partition(".")
        if inner in FIELDS and inner != "paths":
            raise InputError(f"{inner} stands under [{section}]; move it above the first section")
