"""The end of a run that went well: its final fit, and what follows from that."""

from pbba_bluesky.estimation.readings import OFFSETS, Label
from pbba_bluesky.estimation.result import Conclusion, concluded, has_all_values
from pbba_bluesky.records.applied import APPLY, AppliedOffsets, compare_with_applied
from pbba_bluesky.records.progress import working
from pbba_bluesky.records.streams import results_event

from ..recording import Plan, Stream
from .points import go_to
from .run import Run


def may_keep_orbit(run: Run) -> Plan[bool]:
    """Take the modulation off, make the final fit, and return whether the run has succeeded."""
    while run.modulation.any():
        yield from go_to(run, Label(), run.kicks)
    estimator, _, rows = _final_fit(run, "Fitting all readings")
    if has_all_values(estimator, rows):
        return True
    yield from run.note("", "The run has not fully succeeded, so its orbit is not kept.")
    return False


def conclude(run: Run, uid: str) -> Plan[None]:
    """Record the offsets of a run whose machine is back."""
    if run.setup.outcome != OFFSETS:
        return
    _, offsets, rows = conclusion = _final_fit(run, "The machine is back. Fitting all readings")
    run.rig.archive.remember(uid, conclusion)
    if not run.setup.steers:
        applied = AppliedOffsets.of(run.rig.earlier_runs(APPLY))
        for text in compare_with_applied(applied, run.estimator, rows):
            yield from run.note("", text)
    magnets, proven = run.rig.machine.magnets, run.modulation_limits.proven_gains
    gains = {magnets[name]: gain_and_error for name, gain_and_error in proven.items()}
    yield from Stream("results").emit(**results_event(rows, offsets, gains))


def _final_fit(run: Run, progress: str) -> Conclusion:
    """Return the fit of all points, which is made only once."""
    if run.conclusion is None:
        with working(progress, run.rig.shows_progress):
            run.conclusion = concluded(run.estimator, run.estimator.points, run.faults)
    return run.conclusion
