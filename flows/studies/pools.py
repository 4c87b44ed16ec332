"""Where batches of trials run, in this process, in workers or on Dask, and how they are fed."""

import itertools
import math
import os
import pickle
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import ExitStack, suppress
from typing import Any, TypeAlias

import cloudpickle  # type: ignore[import-untyped, unused-ignore]
import loky  # type: ignore[import-untyped, unused-ignore]

from ofdmfas.errors import MALFORMED, InputError, notify, quietly, refusing
from ofdmfas.flows.studies.trial import Case, Outcome
from ofdmfas.numerics.compiled import one_blas_thread
from ofdmfas.optimize.search.warm_up import compile_kernels
from ofdmfas.version import __version__

Batch: TypeAlias = list[tuple[Case, int]]
Outcomes: TypeAlias = list[tuple[Outcome, float]]

MOST_SHIPPED = 2**24  # bytes a batch; past it, workers import the modules themselves
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")

CONNECT_SECONDS = 10
RECOUNT_SECONDS = 2  # workers come and go

Task: TypeAlias = tuple[int, int]  # the case's place, and the trial's number
Finished: TypeAlias = list[tuple[int, int, Outcome]]

BATCH_SECONDS = 0.2  # long enough to hide the cost of sending, short enough to lose
DIED = "its worker died every time, perhaps for lack of memory"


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
    with refusing("a function of yours cannot be sent to workers", "use jobs=1", Exception):
        return bytes(cloudpickle.dumps(batch))


def run_batch(batch: Batch) -> Outcomes:
    """Each trial's outcome and seconds."""
    compile_kernels()
    outcomes: Outcomes = []
    # A departure from the model shows in the check column, not as a warning every trial.
    with one_blas_thread(), quietly():
        for case, run in itertools.groupby(batch, key=lambda task: task[0]):
            began, numbers = time.perf_counter(), [trial for _, trial in run]
            found, seconds = case.measure(numbers), (time.perf_counter() - began) / len(numbers)
            outcomes += [(outcome, seconds) for outcome in found]
    return outcomes


def run_packed(packed: bytes, version: str) -> Outcomes:
    """``run_batch`` in a worker. Unpacking here makes a failed import an error, not a crash."""
    if version != __version__:
        raise InputError(f"a worker has ofdmfas {__version__}; install {version} there")
    mend = "install its module there, or use jobs=1"
    with refusing("a worker cannot load your code", mend, Exception):
        batch = pickle.loads(packed)
    return run_batch(batch)


class Pool:
    """Runs batches in this process, so a debugger sees every trial and nothing need be picklable.

    Its subclasses send them elsewhere.
    """

    @property
    def window(self) -> int:
        """How many batches to keep in flight."""
        return 1

    def submit(self, batch: Batch) -> Future[Outcomes]:
        future: Future[Outcomes] = Future()
        future.set_result(run_batch(batch))
        return future

    def collect(self, future: Future[Outcomes]) -> Outcomes | None:
        """A finished batch's outcomes, or None if it was lost with a worker."""
        return future.result()

    def close(self) -> None:
        """Let the workers go."""


def _serve(driver: int) -> None:
    """Leave Ctrl-C to the driver, and end when it does, even by kill -9."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()


class ProcessPool(Pool):
    """Loky's workers never import the main script, and take lambdas and notebooks' functions."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._executor = self._start()
        self._busy: set[Future[Outcomes]] = set()

    @property
    def window(self) -> int:
        return 2 * self._jobs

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


class DaskPool(Pool):
    """Dask moves a lost worker's batches itself, and gives up on one that keeps killing them."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("Dask is not installed; pip install 'dask[distributed]'") from None
        self._address, self._dask = address, distributed
        connect: Any = distributed.Client
        mend = "start one, and give its address as tcp://HOST:PORT"
        with refusing(f"no Dask scheduler answers at {address}", mend, OSError, *MALFORMED):
            self._client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
        self._executor = self._client.get_executor(pure=False)
        self._count_threads()
        if not self._threads:
            notify(f"{address} has no workers yet; waiting for one")

    @property
    def window(self) -> int:
        if time.monotonic() > self._counted + RECOUNT_SECONDS:
            self._count_threads()
        return 2 * max(self._threads, 1)

    def submit(self, batch: Batch) -> Future[Outcomes]:
        if self._client.status != "running":
            raise self._lost_scheduler()
        future: Future[Outcomes] = self._executor.submit(run_packed, pack(batch), __version__)
        return future

    def collect(self, future: Future[Outcomes]) -> Outcomes | None:
        try:
            return future.result()
        except self._dask.KilledWorker:
            return None
        except (CancelledError, OSError):
            raise self._lost_scheduler() from None
        except ImportError as error:
            raise InputError(f"a Dask worker says: {error}; install ofdmfas there") from None

    def close(self) -> None:
        self._client.close()  # the scheduler then drops this client's tasks

    def _count_threads(self) -> None:
        if self._client.status != "running":
            raise self._lost_scheduler()
        try:
            self._threads: int = sum(self._client.nthreads().values())
        except OSError:
            raise self._lost_scheduler() from None
        self._counted = time.monotonic()

    def _lost_scheduler(self) -> ConnectionError:
        return ConnectionError(
            f"lost the Dask scheduler at {self._address}; finished trials are saved, so run again "
            "to resume"
        )


def pool_for(jobs: int | None, dask: str | None, trials: int) -> Pool:
    """By default a process for each core that this one may use, within a container's quota."""
    if dask is not None:
        return DaskPool(dask)
    jobs = jobs or loky.cpu_count()
    return Pool() if jobs == 1 else ProcessPool(min(jobs, trials))


def dispatch(pool: Pool, cases: Sequence[Case], trials: Iterator[Task]) -> Iterator[Finished]:
    """Keep the pool busy, and yield each batch as it is finished.

    A dead worker takes innocent trials with it. So lost trials are first sent again singly, then
    with nothing else in flight, and only one that is lost even then has failed.
    """
    seconds = [math.inf] * len(cases)  # what each case's last trial took
    flying: dict[Future[Outcomes], tuple[list[Task], int]] = {}  # and times lost
    once, twice = deque[Task](), deque[Task]()

    def fill() -> bool:
        while len(flying) < pool.window and not (twice and flying):
            losses = 2 if twice else 1 if once else 0
            batch = [twice[0] if twice else once.popleft()] if losses else _batch(trials, seconds)
            if not batch:
                break
            flying[pool.submit([(cases[case].only(t), t) for case, t in batch])] = batch, losses
        return bool(flying)

    while fill():
        for future in wait(flying, timeout=1, return_when=FIRST_COMPLETED).done:
            (batch, losses), outcomes = flying.pop(future), pool.collect(future)
            if losses == 2:
                twice.popleft()
                outcomes = outcomes or [(DIED, 0.0)]
            if outcomes is None:
                (twice if losses else once).extend(batch)
                continue
            for (case, _), (outcome, took) in zip(batch, outcomes, strict=True):
                if not isinstance(outcome, str):  # a failure is quick, and says nothing of the next
                    seconds[case] = took
            yield [(*task, outcome) for task, (outcome, _) in zip(batch, outcomes, strict=True)]


def _batch(trials: Iterator[Task], seconds: Sequence[float]) -> list[Task]:
    """The next trials, for about ``BATCH_SECONDS``, with those of one case in a row."""
    batch, total = [], 0.0
    for case, trial in trials:
        batch.append((case, trial))
        if (total := total + seconds[case]) >= BATCH_SECONDS:
            break
    return sorted(batch)
