"""The statuses that a BPM's value can have, and their causes, which also exclude devices."""

from enum import StrEnum


class Status(StrEnum):
    """Whether a value can be used, and if not, where to look. Each is the text that users see."""

    OK = "ok"
    BPM_FAULT = "BPM fault"
    SUPPLY_FAULT = "supply fault"
    NOT_MEASURED = "not measured"
    NO_RESPONSE = "no response to modulation was seen"
    NOT_CONVERGED = "not converged"
    UNEXPLAINED = "the model does not explain the readings"
    TOO_UNCERTAIN = "too uncertain"


class Cause(StrEnum):
    """Why a value is not ok, or a device is out, in users' words. `{}` stands for another device.

    Runs record their exclusions by these names.
    """

    NONE = ""
    LEFT_OUT = "left out on request"  # a BPM or a magnet, in a later analysis

    # Faults of the BPM itself.
    BPM_INVALID = "BPM gives no valid reading"
    BPM_NOISY = "BPM is very noisy"
    BPM_FROZEN = "BPM is frozen"
    BPM_DISAGREES = "BPM disagrees with the other BPMs"
    BPM_JUMPED = "BPM jumped to another reading"
    BPM_REVERSED = "BPM has a reversed sign"  # the run allows for that, and keeps it
    BPM_SWAPPED = "BPM is swapped with {}"

    # Why a run stopped using a supply.
    SUPPLY_FAULT = "supply fault"
    SET_BY_OTHERS = "set by someone else"
    MODULATION_PAST_LIMITS = "cannot be modulated within the limits"
    STEERING_PAST_LIMITS = "cannot be steered within the limits on kicks, orbit, tunes and energy"
    NEEDS_FAILED_CORRECTOR = "cannot be steered without the failed corrector"
    DIVERGED = "diverged"
    NO_KICK = "hardly moves the beam"
    CORRECTOR_SWAPPED = "has another corrector's supply"
    # Further such reasons. For these, the table shows the BPM's fault or the test that failed.
    NO_BPM_LEFT = "has no working BPM"
    MAY_BE_MISWIRED = "may drive another magnet"
    NOT_RECORDED = "was left out"  # in a stored run that does not say why

    # The tests of evidence that a value can fail.
    NOT_MEASURED = "not measured"
    NO_RESPONSE = "no response to modulation was seen"
    DRIVES_ANOTHER = "its supply drives {}"
    WRONG_SUPPLY = "its field does not follow its own supply"
    NOT_CONVERGED = "not converged"  # the passes have not come to an end, or the fit has not
    UNEXPLAINED = "the model does not explain the readings"
    FEEDBACK_DISAGREES = "the feedback's kicks disagree with the BPMs"
    TOO_UNCERTAIN = "too uncertain"

    @property
    def status(self) -> Status:
        """The status of a value that has this cause."""
        found = (status for status, causes in _CAUSES.items() if self in causes)
        return next(found, Status.NOT_MEASURED)

    @property
    def is_shown_in_table(self) -> bool:
        """Whether an exclusion for this reason becomes the cause in the magnet's row."""
        return self not in (Cause.NO_BPM_LEFT, Cause.MAY_BE_MISWIRED, Cause.NOT_RECORDED)

    @property
    def predicate(self) -> str:
        """The text as it follows a device's name in a sentence."""
        return self.value.removeprefix("BPM ")


# Any other cause has kept the run from measuring the value.
_CAUSES = {
    Status.OK: (Cause.NONE,),
    Status.BPM_FAULT: tuple(cause for cause in Cause if cause.startswith("BPM ")),
    Status.SUPPLY_FAULT: (
        Cause.SUPPLY_FAULT,
        Cause.SET_BY_OTHERS,
        Cause.DRIVES_ANOTHER,
        Cause.WRONG_SUPPLY,
    ),
    Status.NO_RESPONSE: (Cause.NO_RESPONSE,),
    Status.NOT_CONVERGED: (Cause.NOT_CONVERGED, Cause.DIVERGED),
    Status.UNEXPLAINED: (Cause.UNEXPLAINED, Cause.FEEDBACK_DISAGREES),
    Status.TOO_UNCERTAIN: (Cause.TOO_UNCERTAIN,),
}
