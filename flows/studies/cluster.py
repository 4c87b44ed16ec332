"""Batches of trials on a Dask cluster."""

import time
import warnings
from concurrent.futures import CancelledError, Future
from typing import Any

from ofdmfas.errors import InputError
from ofdmfas.flows.studies.pools import Batch, Outcomes, pack
from ofdmfas.flows.studies.trial import run_packed
from ofdmfas.version import __version__

CONNECT_SECONDS = 10
RECOUNT_SECONDS = 2  # workers come and go


class DaskPool:
    """Dask moves a lost worker's batches itself, and gives up on one that keeps killing them."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("Dask is not installed; pip install 'dask[distributed]'") from None
        self._address, self._dask = address, distributed
        connect: Any = distributed.Client
        try:
            self._client = connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}); start one, and give its "
                "address as tcp://HOST:PORT"
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._count_threads()
        if not self._threads:
            warnings.warn(f"{address} has no workers yet; waiting for one", stacklevel=2)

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
