"""Where batches of trials run: in this process, or in this machine's other processes."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, suppress
from typing import Any, Protocol, TypeAlias

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
import loky  # type: ignore[import-untyped, unused-ignore]

from ofdmfas.errors import InputError
from ofdmfas.flows.studies.trial import Case, Outcome, run_batch, run_packed
from ofdmfas.version import __version__

Batch: TypeAlias = list[tuple[Case, int]]
Outcomes: TypeAlias = list[tuple[Outcome, float]]

MOST_SHIPPED = 2**24  # bytes a batch; past it, workers import the modules themselves
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Pool(Protocol):
    @property
    def window(self) -> int:
        """How many batches to keep in flight."""

    def submit(self, batch: Batch) -> Future[Outcomes]: ...

    def collect(self, future: Future[Outcomes]) -> Outcomes | None:
        """A finished batch's outcomes, or None if it was lost with a worker."""

    def close(self) -> None: ...


class InlinePool:
    """No workers, so a debugger sees every trial and a scheme need not be picklable."""

    window = 1

    def submit(self, batch: Batch) -> Future[Outcomes]:
        future: Future[Outcomes] = Future()
        future.set_result(run_batch(batch))
        return future

    def collect(self, future: Future[Outcomes]) -> Outcomes | None:
        return future.result()

    def close(self) -> None:
        pass


class ProcessPool:
    """Loky's workers never import the main script, and take lambdas and notebooks' functions."""

    def __init__(self, jobs: int) -> None:
        self.window, self._jobs = 2 * jobs, jobs
        self._executor = self._start()
        self._busy: set[Future[Outcomes]] = set()

    def submit(self, batch: Batch) -> Future[Outcomes]:
        task = (run_packed, pack(batch), __version__)
        try:
            future: Future[Outcomes] = self._executor.submit(*task)
        except BrokenExecutor:
            self.close()
            self._executor = self._start()
            future = self._executor.submit(*task)
        self._busy.add(future)
        return future

    def collect(self, future: Future[Outcomes]) -> Outcomes | None:
        self._busy.discard(future)
        return None if isinstance(future.exception(), BrokenExecutor) else future.result()

    def close(self) -> None:
        self._executor.shutdown(kill_workers=bool(self._busy))

    def _start(self) -> Any:
        return loky.ProcessPoolExecutor(
            self._jobs, initializer=_serve, initargs=(os.getpid(),), env=ONE_THREAD
        )


def cores() -> int:
    """Those that this process may use, within a container's quota."""
    return int(loky.cpu_count())


def pack(batch: Batch) -> bytes:
    """A batch as it travels to a worker.

    The user's modules go along where they can, since their files may be elsewhere or edited.
    """
    with suppress(Exception), ExitStack() as undo:
        for name in sorted(batch[0][0].modules - cloudpickle.list_registry_pickle_by_value()):
            cloudpickle.register_pickle_by_value(sys.modules[name])
            undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        if len(packed := bytes(cloudpickle.dumps(batch))) < MOST_SHIPPED:
            return packed
    try:
        return bytes(cloudpickle.dumps(batch))
    except Exception as error:
        raise InputError(
            f"a function of yours cannot be sent to workers ({error}); use jobs=1"
        ) from None


def _serve(driver: int) -> None:
    """Leave Ctrl-C to the driver, and end when it does, even by kill -9."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()
