"""Whether the beam current and the interlocks under [beam] allow measuring."""

import numpy as np
from ophyd.status import Status

from pbba_bluesky.machines.description import Beam

from .control import ControlSystem, Worker, texts_of, values_of

# A stored beam is more than this part of min_current, or more than this in the PV's own unit where
# there is no min_current. Less is the noise of the current transformer.
_NO_BEAM = 0.01


class BeamPermit:
    """`trigger` waits a second.

    Attributes
    ----------
    must_be_empty
        The [beam] of a ring in which no beam may be stored, as for the first-turn method.
    reason_to_stop
        A problem that no wait will mend.
    """

    name, parent = "permit", None

    def __init__(self, control: ControlSystem, beam: Beam) -> None:
        self._control, self._beam, self._worker = control, beam, Worker(control)
        self.pvs = [*(pv for pv, _ in beam.conditions), *filter(None, [beam.current_pv])]
        self.must_be_empty: Beam | None = None
        self.reason_to_stop = ""
        self.silent: list[str] = []  # the PVs that did not answer at the latest look
        self.latest_current = np.nan  # as last read, for displays

    def problem(self, needs_beam: bool = True) -> str:
        """Say why measuring is not allowed now; empty if it is."""
        return next(iter(self.problems(needs_beam).values()), "")

    def problems(self, needs_beam: bool = True) -> dict[str, str]:
        """Say what does not hold, by PV."""
        beam, found = self._beam, {}
        empty_pv = self.must_be_empty.current_pv if self.must_be_empty else ""
        worded = [pv for pv, wanted in beam.conditions if isinstance(wanted, str)]
        numeric = [pv for pv, wanted in beam.conditions if not isinstance(wanted, str)]
        numeric += filter(None, (beam.current_pv * needs_beam, empty_pv))
        numbers = dict(zip(numeric, values_of(self._control, numeric)[0])) if numeric else {}
        texts = dict(zip(worded, texts_of(self._control, worded))) if worded else {}
        for pv, wanted in beam.conditions:
            if isinstance(wanted, str):
                if (text := texts[pv]) is not None and text.strip() != wanted:
                    found[pv] = f"{pv} is {text!r}, and must be {wanted!r}"
            elif not np.isclose(numbers[pv], wanted, rtol=1e-6, atol=0):
                found[pv] = f"{pv} is {numbers[pv]:g}, and must be " + (
                    f"{wanted:g}" if wanted else "zero"
                )
        current = numbers.get(pv := beam.current_pv, np.inf)
        self.latest_current = numbers.get(pv, self.latest_current)
        if current < beam.min_current or current <= 0:
            found[pv] = f"the beam current {pv} is {current:g}; min_current is {beam.min_current:g}"
        if self.must_be_empty and empty_pv:
            most = _NO_BEAM * (self.must_be_empty.min_current or 1)
            if numbers[empty_pv] > most:
                found[empty_pv] = (
                    f"a beam is stored ({empty_pv} is {numbers[empty_pv]:g}, which is over "
                    f"{most:g}), and first-turn is for a ring without one"
                )
        self.silent = [pv for pv, v in (numbers | texts).items() if v is None or v != v]
        return found | {pv: f"{pv} is disconnected or invalid" for pv in self.silent}

    def trigger(self) -> Status:
        return self._worker.start(
            lambda: self._control.sleep(min(1, 5 * self._control.poll_interval))
        )


class PermitWatch:
    """Tells one job when to give up. It keeps the problem, so that a brief dip is not missed."""

    def __init__(self, permit: BeamPermit | None, worker: Worker) -> None:
        self._permit, self._worker = permit, worker
        self.problem = ""

    def must_give_up(self) -> bool:
        """Return whether the job was cancelled, or the permit has been lost during it."""
        if self._worker.cancelled.is_set():
            return True
        if self._permit and not self.problem:
            self.problem = self._permit.problem()
        return bool(self.problem)
