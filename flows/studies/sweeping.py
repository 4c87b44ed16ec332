"""Running a study into a folder."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import BinaryIO

import attrs

from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.flows.studies import tables
from ofdmfas.flows.studies.journal import NAME, Entry, Journal
from ofdmfas.flows.studies.older_journals import is_early
from ofdmfas.flows.studies.plan import EVERY_WAVEFORM, Plan, make_plan
from ofdmfas.flows.studies.pools import DaskPool, Dispatcher, InlinePool, Pool, ProcessPool, cores
from ofdmfas.flows.studies.reading import load_study
from ofdmfas.flows.studies.result import SweepResult, mixed_releases
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.trial_table import TrialTable
from ofdmfas.io.radio import AnyRadio
from ofdmfas.output.files import PathLike, lock, writing
from ofdmfas.output.progress import progress_bar
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.scenario.calls import Call, warn_of_ignored
from ofdmfas.validation.checks import check_whole


@contextmanager
def open_journal(folder: Path, plan: Plan, outputs: Iterable[str]) -> Iterator[Journal]:
    """Claim a folder for a study, unless it holds ``outputs`` that no journal accounts for."""
    path = folder / NAME
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder for the results")
    if not _has_content(path):
        for name in outputs:
            if _has_content(folder / name):
                raise InputError(
                    f"{folder / name} already exists, with no journal beside it; move it, or "
                    "choose another folder"
                )
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as closing:
        stream = path.open("a+b")
        closing.callback(_close, stream, path)
        lock(stream, f"another sweep is running in {folder}; wait for it, or choose another folder")
        yield Journal(path, stream, plan)
        with writing(path):
            os.fsync(stream.fileno())


def _close(stream: BinaryIO, path: Path) -> None:
    with writing(path):  # closing tries once more to write what did not fit
        stream.close()


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def saved_table(plan: Plan, journal: Journal) -> TrialTable:
    """Trials from before a correction count only for as long as none must be added to them."""
    table, changed = TrialTable(plan), journal.corrections.changed
    outdated: list[tuple[int, int, Entry]] = []
    for case, trial, entry in journal.read():
        if is_early(entry.release) and changed(case):
            outdated.append((case, trial, entry))
        else:
            table.record(case, trial, entry)
    if not outdated or not any(changed(case) for case, _ in table.wanted()):
        return table
    as_it_was = TrialTable(plan)
    for saved in [*outdated, *(one for one in journal.read() if not changed(one[0]))]:
        as_it_was.record(*saved)
    points = [point for point, cases in plan.points.items() if any(map(changed, cases.values()))]
    if journal.had_early(points) and not any(changed(case) for case, _ in as_it_was.wanted()):
        return as_it_was
    warnings.warn(
        f"the trials of ofdmfas {outdated[0][2].release} with impairments or a short prefix had "
        "another design and formula. They stay in the journal, and are run again so that no curve "
        "mixes the two",
        ResultWarning,
        stacklevel=3,
    )
    return table


MOST_JOBS = 1024
LAID_OUT = {*EVERY_WAVEFORM, "control.scheme", "trial"}  # which the plan itself sets
TABLES = ("results.csv", "summary.csv", "differences.csv", "failures.csv", "details.jsonl")
PICTURES = ("mse.png", "mse.pdf")


def sweep(
    study: Study | PathLike,
    *,
    out: PathLike,
    trials: int | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    radio: AnyRadio | None = None,
    progress: bool = False,
) -> SweepResult:
    """Run a study (or a name or file for ``load_study``), and write its tables and figure.

    out     the folder; trials that are already in it, under any label, are not run again
    trials  in place of the study's own number
    jobs    processes on this machine; by default one a core, and 1 runs in this process
    dask    a Dask scheduler's address, to run on its workers instead
    radio   in the place of the channel and the noise; trials go through it one after another

    >>> study = Study(grid={"snr_db": [0, 10]}, schemes=["fpa", "ula"], trials=2)
    >>> [(row["snr_db"], row["scheme"]) for row in sweep(study, out="study", jobs=1).summary]
    [(0, 'fpa'), (0, 'ula'), (10, 'fpa'), (10, 'ula')]
    """
    study = study if isinstance(study, Study) else load_study(study)
    study = study if trials is None else study.replace(trials=trials)
    if jobs is not None:
        check_whole("jobs", jobs, 1, MOST_JOBS)
        if dask is not None:
            raise InputError("jobs is for this machine and dask for a cluster; give one of them")
    if radio is not None and (dask is not None or jobs not in (None, 1)):
        raise InputError("one radio serves one trial at a time; leave out jobs and dask")
    shared, jobs = (None, jobs) if radio is None else (SharedRadio(radio), 1)
    with Call(None).watching() as call:
        result = _sweep(make_plan(study, shared), Path(out), jobs, dask, shared, progress)
    return attrs.evolve(result, warnings=call.warnings)


def _sweep(
    plan: Plan,
    folder: Path,
    jobs: int | None,
    dask: str | None,
    radio: SharedRadio | None,
    progress: bool,
) -> SweepResult:
    unread: dict[int, frozenset[str]] = {}  # by case, of those that run
    with open_journal(folder, plan, TABLES + PICTURES) as journal:
        try:
            table, computed = saved_table(plan, journal), 0
            if missing := table.missing:
                with closing(_pool(jobs, dask, missing)) as pool:
                    computed = _compute(table, journal, pool, unread, progress)
            _name_unread(plan, unread)
            return _write_up(table, journal, folder, computed)
        except KeyboardInterrupt as stop:
            stop.add_note(f"finished trials are saved in {folder}, so run again to resume")
            raise
        finally:
            plan.identities.settle()
            if radio:
                radio.close()


def _pool(jobs: int | None, dask: str | None, missing: int) -> Pool:
    if dask is not None:
        return DaskPool(dask)
    jobs = jobs or cores()
    return InlinePool() if jobs == 1 else ProcessPool(min(jobs, missing))


def _compute(
    table: TrialTable,
    journal: Journal,
    pool: Pool,
    unread: dict[int, frozenset[str]],
    progress: bool,
) -> int:
    plan, computed = table.plan, 0
    total = len(plan.cases) * plan.study.trials
    done = total - table.missing
    with progress_bar(total, "trials", shown=progress, done=done) as bar:
        for batch in Dispatcher(pool, plan.cases, table.wanted()):
            # Failures are not saved, so that the next run tries them again.
            done_well = [(c, t, got) for c, t, got in batch if not isinstance(got, str)]
            for case, _, found in done_well:
                unread[case] = unread.get(case, found.unread) & found.unread
            for saved in journal.add(done_well):
                table.record(*saved)
            for case, trial, got in batch:
                if isinstance(got, str):
                    table.record(case, trial, got)
            computed += len(batch)
            if progress and plan.study.precision:
                bar.total = done + computed + table.missing
            bar.update(len(batch))
    return computed


def _name_unread(plan: Plan, unread: dict[int, frozenset[str]]) -> None:
    """Warn of the keys that no trial used. Cases from the journal count as using all of theirs."""
    ignored = {key for point in plan.points for key in point.scenario.stated()} - LAID_OUT
    for place, case in enumerate(plan.cases):
        ignored -= case.scenario.stated().keys() - unread.get(place, ())
    if ignored:
        warn_of_ignored("this study", sorted(ignored))


def _write_up(table: TrialTable, journal: Journal, folder: Path, computed: int) -> SweepResult:
    from ofdmfas.flows.plots.studies import figure  # matplotlib is slow to import

    result = SweepResult(
        study=table.plan.study,
        folder=folder,
        summary=list(tables.summary_rows(table)),
        differences=list(tables.difference_rows(table)),
        failures=list(tables.failure_rows(table)),
        computed=computed,
        releases=tuple(table.releases_used()),
    )
    if len(result.releases) > 1:
        warnings.warn(mixed_releases(result.releases), ResultWarning, stacklevel=3)
    results, summary, differences, failures, details = (folder / name for name in TABLES)
    tables.write_details(details, table, journal)
    tables.write_csv(results, tables.result_rows(table))
    tables.write_csv(summary, result.summary)
    tables.write_csv(differences, result.differences)
    if result.failures:
        tables.write_csv(failures, result.failures)
    else:
        failures.unlink(missing_ok=True)
    figure.save_overview(folder, [folder / name for name in PICTURES], result.study.figure)
    return result
