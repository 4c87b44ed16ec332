"""One trial, as a worker runs it."""

import math
import pickle
import shlex
import time
import warnings
from typing import NamedTuple, TypeAlias

import attrs

from ofdmfas.compiled import one_blas_thread
from ofdmfas.errors import InputError, ModelWarning, ResultWarning
from ofdmfas.flows.scenario import Scenario
from ofdmfas.flows.simulation.channels import PathsLike
from ofdmfas.flows.simulation.realization import optimize
from ofdmfas.flows.simulation.running import run
from ofdmfas.flows.studies.study import text_of
from ofdmfas.model.channel import Channel
from ofdmfas.optimize.search.attempt import compile_kernels
from ofdmfas.version import __version__


class Measures(NamedTuple):
    """What a trial gives. All but the first are the waveform's.

    check  of the MSE against the formula: 1 passed, 0 failed, None not enforced
    """

    mse: float
    standard_error: float | None = None
    mse_analytical: float | None = None
    data_share: float | None = None
    check: int | None = None


Outcome: TypeAlias = Measures | str  # or why it failed


@attrs.frozen(eq=False)
class Case:
    """One scheme at one point: all that a trial needs but its number."""

    scenario: Scenario
    method: str
    paths: Channel | None

    def measure(self, trial: int) -> Measures:
        scenario = self.scenario.replace(trial=trial)
        if self.method == "formula":
            return Measures(optimize(scenario, paths=self.paths).mse)
        result = run(scenario, paths=self.paths)
        return Measures(
            result.measurement.mse,
            result.measurement.standard_error,
            result.prediction.mse,
            result.data_share,
            {"passed": 1, "failed": 0}.get(result.verdict),
        )

    def command(self, trial: int, paths: PathsLike) -> str:
        """What repeats a trial: a shell command, or a Python call if no command can."""
        changed = self.scenario.changes() | {"trial": trial}
        verb = "optimize" if self.method == "formula" else "run"
        code = self.scenario.code()
        if code or isinstance(paths, Channel):
            settings = {
                key: value if key in code else repr(value) for key, value in changed.items()
            }
            listed = ", ".join(f"{key!r}: {value}" for key, value in settings.items())
            return (
                f"flows.{verb}(flows.Scenario({{{listed}}}){', paths=study.paths' * bool(paths)})"
            )
        words = ["ofdmfas", verb, *(["--paths", str(paths)] if paths else [])]
        for key, value in changed.items():
            words += ["--set", f"{key}={text_of(value)}"]
        return shlex.join(words)


def run_batch(batch: list[tuple[Case, int]]) -> list[tuple[Outcome, float]]:
    """Each trial's outcome and seconds."""
    compile_kernels()
    # A departure from the model shows in the check column, not as a warning every trial.
    with one_blas_thread(), warnings.catch_warnings(action="ignore", category=ModelWarning):
        warnings.simplefilter("ignore", ResultWarning)
        return [_timed(case, trial) for case, trial in batch]


def run_packed(packed: bytes, version: str) -> list[tuple[Outcome, float]]:
    """``run_batch`` in a worker. Unpacking here makes a failed import an error, not a crash."""
    if version != __version__:
        raise InputError(f"a worker has ofdmfas {__version__}; install {version} there")
    try:
        batch = pickle.loads(packed)
    except Exception as error:
        raise InputError(
            f"a worker cannot load your scheme ({error}); install its module there, or use jobs=1"
        ) from None
    return run_batch(batch)


def _timed(case: Case, trial: int) -> tuple[Outcome, float]:
    began = time.perf_counter()
    outcome: Outcome
    try:
        outcome = case.measure(trial)
        if not all(math.isfinite(value or 0) for value in outcome):
            outcome = f"the result is not finite: {outcome}"
    except (Exception, SystemExit) as error:
        outcome = " ".join(f"{type(error).__name__}: {error}".split())[:500]
    return outcome, time.perf_counter() - began
