"""What repeats one trial of a study."""

import functools
import os
import shlex
from typing import Any

from ofdmfas.flows.studies.channels import StudyPaths, one_a_trial
from ofdmfas.flows.studies.study import text_of
from ofdmfas.flows.studies.trial import Case
from ofdmfas.link.channels import is_model
from ofdmfas.scenario.keys import is_table_name
from ofdmfas.scenario.parts import is_part
from ofdmfas.scenario.user_code import reference_of


def command_for(case: Case, trial: int, paths: StudyPaths) -> str:
    """A shell command, or a Python call if no command can."""
    settings = case.scenario.changes() | {"trial": trial}
    settings |= {
        k: part for k, part in case.scenario.code().items() if not is_table_name(settings[k])
    }
    verb = "optimize" if case.method == "formula" else "run"
    listed = one_a_trial(paths)
    given: Any = listed[trial] if listed else None if is_model(paths) else paths
    file = str(given) if isinstance(given, str | os.PathLike) else None
    texts = {k: reference_of(v) if is_part(v) else text_of(v) for k, v in settings.items()}
    in_python = case.scenario.aggregate.modem or case.hook or case.radio or callable(case.curve)
    if all(texts.values()) and not in_python and (file or given is None):
        words = ["ofdmfas", verb, *(["--paths", file] if file else [])]
        words += ["--certify"] * (case.curve == "global_bound")
        return shlex.join([*words, *(w for k, v in texts.items() for w in ("--set", f"{k}={v}"))])
    keys = ", ".join(f"{key!r}: {_python(value)}" for key, value in settings.items())
    arguments = f"flows.Scenario({{{keys}}})"
    if given is not None:
        arguments += (
            f", paths={file!r}" if file else f", paths=study.paths{f'[{trial}]' * bool(listed)}"
        )
    arguments += ", radio=radio" * bool(case.radio)
    if callable(case.curve):
        return f"{_python(case.curve)}(flows.problem({arguments}))"
    arguments += ", certify=True" * (case.curve == "global_bound")
    if case.scenario.aggregate.modem:
        return f'flows.aggregate(values, "sum", scenario={arguments})'
    if case.hook:
        return f"loop = flows.build_loop({arguments}); {_python(case.hook)}(loop); flows.run(loop)"
    return f"flows.{verb}({arguments})"


def _python(value: Any) -> str:
    if isinstance(value, functools.partial):
        keywords = "".join(f", {name}={_python(item)}" for name, item in value.keywords.items())
        return f"functools.partial({_python(value.func)}{keywords})"
    return text_of(value) if callable(value) else repr(value)
