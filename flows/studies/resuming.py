"""A table of the trials that a journal has saved."""

import warnings

from ofdmfas.errors import ResultWarning
from ofdmfas.flows.studies.corrections import is_early
from ofdmfas.flows.studies.journal import Entry, Journal
from ofdmfas.flows.studies.plan import Plan
from ofdmfas.flows.studies.trial_table import TrialTable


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
