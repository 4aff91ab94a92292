"""The end of a run that went well: its final fit, and what follows from that."""

from pbba_bluesky.estimation.conclusion import Conclusion, conclude, has_all_values
from pbba_bluesky.estimation.faults.naming import faults_present_throughout
from pbba_bluesky.estimation.readings import OFFSETS
from pbba_bluesky.records.applied import APPLY, AppliedOffsets, compare_with_applied
from pbba_bluesky.records.event_data import offset_arrays
from pbba_bluesky.records.streams import results_event

from ..recording import Plan, Stream
from .computing import compute, compute_unwatched
from .fitting import take_modulation_off
from .run import Run


class Ending:
    """Makes a run's final fit once: before the restore if that depends on it, or else after it."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._conclusion: Conclusion | None = None

    def may_keep_orbit(self) -> Plan[bool]:
        """Take the modulation off, make the final fit, and return whether the run has succeeded."""
        run = self._run
        yield from take_modulation_off(run)
        run.rig.progress.post("Fitting all readings")
        self._conclusion = conclusion = yield from compute(run, self._conclude)
        if has_all_values(conclusion.fit, conclusion.rows):
            return True
        yield from run.recording.note("The run has not fully succeeded, so its orbit is not kept.")
        return False

    def record_offsets(self, uid: str) -> Plan[None]:
        """Record the offsets of a run whose machine is back."""
        run, rig = self._run, self._run.rig
        if run.setup.outcome != OFFSETS:
            return
        rig.progress.post("The machine is back. Fitting all readings")
        conclusion = self._conclusion or (yield from compute_unwatched(rig, self._conclude))
        rig.archive.remember(uid, conclusion)
        for text in faults_present_throughout(conclusion.fit):
            yield from run.recording.note(text)
        if not run.setup.steers:
            applied = AppliedOffsets.of(rig.earlier_runs(APPLY))
            for text in compare_with_applied(applied, run.fit, conclusion.rows):
                yield from run.recording.note(text)
        proven = run.modulation_limits.proven_gains
        gains = {rig.machine.magnets[name]: gain for name, gain in proven.items()}
        event = results_event(conclusion.rows, conclusion.assessment, gains)
        if run.design.energies_gev:  # which has no assessment to say so
            event["definition"] = run.design.definition
        arrays, names = offset_arrays(conclusion.rows)
        yield from Stream("results", names).emit(**event, **arrays)

    def _conclude(self) -> Conclusion:
        return conclude(self._run.log, self._run.fit)
