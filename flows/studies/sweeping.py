"""Running a study into a folder."""

import warnings
from contextlib import closing
from pathlib import Path

from ofdmfas.errors import InputError, ResultWarning
from ofdmfas.flows.studies import tables
from ofdmfas.flows.studies.cluster import DaskPool
from ofdmfas.flows.studies.dispatch import Dispatcher
from ofdmfas.flows.studies.folder import open_journal
from ofdmfas.flows.studies.journal import Journal
from ofdmfas.flows.studies.plan import make_plan
from ofdmfas.flows.studies.pools import InlinePool, Pool, ProcessPool, cores
from ofdmfas.flows.studies.reading import load_study
from ofdmfas.flows.studies.result import SweepResult, mixed_releases
from ofdmfas.flows.studies.resuming import saved_table
from ofdmfas.flows.studies.study import Study
from ofdmfas.flows.studies.trial_table import TrialTable
from ofdmfas.io.radio import AnyRadio
from ofdmfas.link.shared_radio import SharedRadio
from ofdmfas.output.files import PathLike
from ofdmfas.output.progress import progress_bar
from ofdmfas.validation.checks import check_whole

MOST_JOBS = 1024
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
    folder, plan = Path(out), make_plan(study, shared)
    with open_journal(folder, plan, TABLES + PICTURES) as journal:
        try:
            table, computed = saved_table(plan, journal), 0
            if missing := table.missing:
                with closing(_pool(jobs, dask, missing)) as pool:
                    computed = _compute(table, journal, pool, progress)
            return _write_up(table, journal, folder, computed)
        except KeyboardInterrupt as stop:
            stop.add_note(f"finished trials are saved in {folder}, so run again to resume")
            raise
        finally:
            plan.identities.settle()
            if shared:
                shared.close()


def _pool(jobs: int | None, dask: str | None, missing: int) -> Pool:
    if dask is not None:
        return DaskPool(dask)
    jobs = jobs or cores()
    return InlinePool() if jobs == 1 else ProcessPool(min(jobs, missing))


def _compute(table: TrialTable, journal: Journal, pool: Pool, progress: bool) -> int:
    plan, computed = table.plan, 0
    total = len(plan.cases) * plan.study.trials
    done = total - table.missing
    with progress_bar(total, "trials", shown=progress, done=done) as bar:
        for batch in Dispatcher(pool, plan.cases, table.wanted()):
            # Failures are not saved, so that the next run tries them again.
            done_well = [(c, t, got) for c, t, got in batch if not isinstance(got, str)]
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
    figure.save_overview(folder, [folder / name for name in PICTURES])
    return result
