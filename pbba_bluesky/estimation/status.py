"""The statuses that a BPM's value can have, which are also the reasons to exclude a device."""

from enum import StrEnum


class Status(StrEnum):
    """Each value is the text that users see. `{}` stands for the name of another device."""

    OK = "ok"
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
    def is_shown_in_table(self) -> bool:
        """Whether an exclusion for this reason becomes the status of the magnet's value."""
        return self not in (Status.NO_BPM_LEFT, Status.MAY_BE_MISWIRED, Status.NOT_RECORDED)

    @property
    def predicate(self) -> str:
        """The text as it follows a device's name in a sentence."""
        return self.value.removeprefix("BPM ")
