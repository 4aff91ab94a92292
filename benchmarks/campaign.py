"""A campaign of drawn shifts: the real plans meet faults, and the simulated machine alone judges.

Each seed draws a small ring or line, a job, and up to two troubles with their times and sizes.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from common import over_seeds
from shifts.machines import HARDWARE, LATER_HARDWARE
from shifts.shift import JOBS, KINDS, Verdict, run_shift


def values_given(verdicts: Sequence[Verdict]) -> str:
    given, wanted = (sum(getattr(one, name) for one in verdicts) for name in ("given", "wanted"))
    return f"{given / wanted:.0%}" if wanted else "-"


def healthy_values_given(verdicts: Sequence[Verdict]) -> str:
    """Return the share of healthy values given, in the shifts with one trouble that ended well."""
    counted = [verdict for verdict in verdicts if len(verdict.kinds) == 1 and verdict.ended_well]
    healthy = sum(verdict.healthy for verdict in counted)
    return f"{sum(verdict.healthy_given for verdict in counted) / healthy:.0%}" if healthy else "-"


def table(
    title: str,
    verdicts: Sequence[Verdict],
    keys: Sequence[str],
    has: Callable[[Verdict, str], bool],
) -> None:
    print(f"\n{title:<26}{'shifts':>7}{'broken':>8}{'values given':>14}{'healthy':>9}")
    for key in keys:
        if own := [verdict for verdict in verdicts if has(verdict, key)]:
            broken = sum(bool(verdict.broken) for verdict in own)
            given = f"{values_given(own):>14}{healthy_values_given(own):>9}"
            print(f"{key:<26}{len(own):>7}{broken:>8}{given}")


def summarise(verdicts: Sequence[Verdict]) -> None:
    table("Trouble", verdicts, ("none", *KINDS), lambda one, key: key in (one.kinds or ("none",)))
    table("Job", verdicts, list(JOBS), lambda one, key: key == one.job)
    broken = [verdict for verdict in verdicts if verdict.broken]
    print("", *broken, sep="\n")
    limits = sorted({name for verdict in verdicts for name in verdict.most})
    most = (f"{name} {max(v.most.get(name, 0) for v in verdicts):.2f}" for name in limits)
    print(f"The largest part of each limit that was used: {', '.join(most)}.")
    print(
        f"{len(broken)} of {len(verdicts)} shifts broke a promise. {values_given(verdicts)} of the "
        f"values were given. The longest took {max(v.seconds for v in verdicts):.0f} s."
    )
    for promise, count in Counter(name for verdict in broken for name in verdict.broken).items():
        print(f"  {promise}: broken in {count}")
    under_feedback = [verdict for verdict in verdicts if verdict.job == "feedback"]
    others = [verdict for verdict in verdicts if verdict.job != "feedback"]
    print(
        f"With one trouble that let the run go on, {healthy_values_given(others)} of the healthy "
        f"values were given, and {healthy_values_given(under_feedback)} under feedback."
    )
    if broken:
        print(f"To replay one: python benchmarks/campaign.py --seed {broken[0].seed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shifts", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--seed", type=int, help="replay this shift, and show all that the run said"
    )
    parser.add_argument("--kinds", nargs="*", choices=KINDS, metavar="KIND", help="in every shift")
    parser.add_argument("--job", choices=JOBS, help="in every shift")
    parser.add_argument("--hardware", choices=(*HARDWARE, *LATER_HARDWARE), help="in every shift")
    arguments = parser.parse_args()
    fixed = {name: value for name in ("job", "hardware") if (value := getattr(arguments, name))}
    shift = partial(run_shift, kinds=arguments.kinds, **fixed)
    if arguments.seed is None:
        seeds = range(arguments.first, arguments.first + arguments.shifts)
        workers = (os.cpu_count() or 1) + 1  # a RunEngine idles for a part of its time
        summarise(verdicts := over_seeds(shift, seeds, workers))
    else:
        verdicts = [verdict := shift(arguments.seed)]
        print(verdict.said, verdict, sep="\n")
    sys.exit(any(verdict.broken for verdict in verdicts))
