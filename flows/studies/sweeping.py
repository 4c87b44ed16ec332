"""Running a study into a folder."""

import gc
import json
from contextlib import closing, nullcontext
from pathlib import Path

import attrs

from ofdmfas.errors import InputError, ResultWarning, notify
from ofdmfas.flows.studies import tables
from ofdmfas.flows.studies.journal import Entry, Journal, is_early, open_journal
from ofdmfas.flows.studies.plan import EVERY_WAVEFORM, Plan, load_study, make_plan
from ofdmfas.flows.studies.pools import dispatch, pool_for
from ofdmfas.flows.studies.result import SweepResult, mixed_releases
from ofdmfas.flows.studies.study import Study, text_of
from ofdmfas.flows.studies.tables import TrialTable
from ofdmfas.io.radio import AnyRadio
from ofdmfas.output.files import PathLike, write_text
from ofdmfas.output.progress import progress_bar
from ofdmfas.radio.shared import SharedRadio
from ofdmfas.scenario.scenario import Call, warn_of_ignored
from ofdmfas.validation.checks import check_whole

MOST_JOBS = 1024
LAID_OUT = {*EVERY_WAVEFORM, "control.scheme", "trial"}  # which the plan itself sets
TABLES = ("results.csv", "summary.csv", "differences.csv", "failures.csv", "details.jsonl")
PICTURES = ("mse.png", "mse.pdf")
OPTIONS = "figure-options.json"  # the study's table of them
WRITTEN = (*TABLES, *PICTURES, OPTIONS)


def sweep(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    trials: int | None = None,
    jobs: int | None = None,
    dask: str | None = None,
    radio: AnyRadio | None = None,
    progress: bool = False,
) -> SweepResult:
    """Run a study, and write its tables and figure if a folder is given.

    Args:
        study: A ``Study``, or a name or file for ``load_study``.
        out: The folder; trials that are already in it, under any label, are not run again. With
            none, nothing is written.
        trials: The channel draws at each point, in place of the study's own number.
        jobs: The number of processes on this machine; by default one a core, and 1 runs in this
            process.
        dask: A Dask scheduler's address, to run on its workers instead.
        radio: A radio in the place of the channel and the noise. Trials go through it one after
            another.
        progress: Whether to show a progress bar.

    Returns:
        The means with their intervals, and every trial.

    Example:
        >>> from ofdmfas.flows import Study, sweep
        >>> study = Study(grid={"snr_db": [0, 10]}, schemes=["fpa", "ula"], trials=2)
        >>> [(row["snr_db"], row["scheme"]) for row in sweep(study, jobs=1).summary]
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
        plan, folder = make_plan(study, shared), None if out is None else Path(out)
        with open_journal(folder, plan, WRITTEN) if folder else nullcontext() as journal:
            try:
                gc.freeze()  # or the collector would scan all modules again every few batches
                table = _saved_table(plan, journal) if journal else TrialTable(plan)
                computed = _compute(table, journal, jobs, dask, progress)
                result = _result_of(table, folder, computed)
                if folder and journal:
                    _write_up(result, journal, folder)
            except KeyboardInterrupt as stop:
                if folder:
                    stop.add_note(f"finished trials are saved in {folder}, so run again to resume")
                raise
            finally:
                gc.unfreeze()
                plan.fingerprints.settle()
                if shared:
                    shared.close()
    return attrs.evolve(result, warnings=call.warnings)


def _saved_table(plan: Plan, journal: Journal) -> TrialTable:
    """Trials from before a correction count only for as long as none must be added to them."""
    table, changed = TrialTable(plan), journal.changed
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
    notify(
        f"the trials of ofdmfas {outdated[0][2].release} with impairments or a short prefix had "
        "another design and formula. They stay in the journal, and are run again so that no curve "
        "mixes the two",
        ResultWarning,
    )
    return table


def _compute(
    table: TrialTable, journal: Journal | None, jobs: int | None, dask: str | None, progress: bool
) -> int:
    """Run the trials that are missing, and return how many that was."""
    plan, computed = table.plan, 0
    unread: dict[int, set[str]] = {}  # by case, of those that run
    total = len(plan.cases) * plan.study.trials
    if (done := total - table.missing) < total:
        with (
            closing(pool_for(jobs, dask, total - done)) as pool,
            progress_bar(total, "trials", shown=progress, done=done) as bar,
        ):
            for batch in dispatch(pool, plan.cases, table.wanted()):
                done_well = []
                for case, trial, got in batch:
                    if isinstance(got, str):  # it is not saved, so the next run tries it again
                        table.record(case, trial, got)
                    else:
                        unread[case] = got.unread.keys() & unread.get(case, got.unread)
                        done_well.append((case, trial, got))
                offsets = journal.add(done_well) if journal else [-1] * len(done_well)
                for (case, trial, got), offset in zip(done_well, offsets, strict=True):
                    table.record(case, trial, Entry(got.measures + got.metrics, offset=offset))
                computed += len(batch)
                if progress and plan.study.precision:
                    bar.total = done + computed + table.missing
                bar.update(len(batch))
    _name_unread(plan, unread)
    return computed


def _name_unread(plan: Plan, unread: dict[int, set[str]]) -> None:
    """Warn of the keys that no trial used. Cases from the journal count as using all of theirs."""
    ignored = {key for point in plan.points for key in point.scenario.stated()} - LAID_OUT
    for place, case in enumerate(plan.cases):
        ignored -= case.scenario.stated().keys() - unread.get(place, ())
    if ignored:
        warn_of_ignored("this study", sorted(ignored))


def _result_of(table: TrialTable, folder: Path | None, computed: int) -> SweepResult:
    result = SweepResult(
        table=table,
        study=table.plan.study,
        folder=folder,
        summary=list(tables.summary_rows(table)),
        differences=list(tables.difference_rows(table)),
        failures=list(tables.failure_rows(table)),
        computed=computed,
        releases=tuple(table.releases_used()),
    )
    if len(result.releases) > 1:
        notify(mixed_releases(result.releases), ResultWarning)
    return result


def _write_up(result: SweepResult, journal: Journal, folder: Path) -> None:
    from ofdmfas.flows.plots.studies import figure  # matplotlib is slow to import

    table = result._table
    results, summary, differences, failures, details = (folder / name for name in TABLES)
    tables.write_details(details, table, journal)
    tables.write_csv(results, tables.result_rows(table))
    tables.write_csv(summary, result.summary)
    tables.write_csv(differences, result.differences)
    if result.failures:
        tables.write_csv(failures, result.failures)
    else:
        failures.unlink(missing_ok=True)
    write_text(folder / OPTIONS, json.dumps(result.study.figure, default=text_of))
    figure.save_overview(result, [folder / name for name in PICTURES])
