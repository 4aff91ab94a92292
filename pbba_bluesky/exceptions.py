"""The two kinds of failure that users meet, and helpers to word them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, name or option is wrong. Nothing has been written to the machine."""


class MachineError(RuntimeError):
    """The machine, or the storage for its records, does not allow the work to start or go on."""


def missing_extra(what: str) -> InputError:
    return InputError(
        f"{what} needs the extra `all`. Install pbba-bluesky[all]; "
        'in the checkout, that is: pip install ".[all]"'
    )


def nearest(name: str, known: Iterable[str], likeness: float = 0.4) -> str:
    """A sentence that suggests the known name closest to `name`, or nothing."""
    by_fold = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold()[:200], by_fold, n=1, cutoff=likeness)
    return f" Did you mean {by_fold[close[0]]}?" if close else ""


def number_of(count: int, noun: str) -> str:
    """A count with its noun, as in "1 BPM" and "2 BPMs"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def duration_in_words(seconds: float) -> str:
    """Return a time as in "40 s", "12 min" or "2 h 05 min"."""
    if seconds < 180:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min"


def sentences(texts: Iterable[str], most: int) -> str:
    """Whole sentences in a row, cut short after `most`."""
    items = list(texts)
    return " ".join(items[:most]) + f" There are {len(items) - most} more." * (len(items) > most)


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names separated by commas, cut short after `most`."""
    items = list(names)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more
