"""The fit's parameters, in named blocks, and what is believed of them before any reading.

To add a parameter, list its block here. Then use it in one file of `model/`, where each value
stands beside its derivatives. `tests/test_derivatives.py` checks every block that is listed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pbba_bluesky.arrays import MICRO, Array

UNVOUCHED_GAIN = 1.5  # the width of a gain whose scale the lattice cannot confirm, as for a trim
GRADIENT, SKEW_GRADIENT = 4e-3, 6e-4  # the errors of a quadrupole, as parts of its k1
OFF_AXIS = 0.4e-3  # m: the orbit in sextupoles and octupoles, which makes them focus and couple
# A field does not repeat better than this, so a centre found from afar is this part further off.
REPEATABILITY = 0.01
USUAL_MODULATION = 0.04  # at which the size of what follows a magnet's supply is given
LARGEST_ERROR = 200 * MICRO  # of an offset that is of any use
# A field that follows a wave is taken as a mixture of first-order lags. By time constant in
# seconds, the width of its part; they span what eddy currents and delays in reading do.
LAG_FILTERS = {0.04: 1.0, 0.12: 1.0, 0.3: 1.0, 0.7: 1.0, 1.5: 0.3, 3.5: 0.03}
# What a step still lacks after the settling time is a mixture of exponentials. By their rate per
# settling time, the width of each part. A field that lacks a few per cent has the first rate.
LAG_RATES = {3.5: 3e-3, 1.5: 1e-3}
UNLIKE_LAGS = "unlike lags"  # an effect of magnets and correctors together
PICKUP = "readings that follow the magnets' supplies"


@dataclass(frozen=True)
class Block:
    """Parameters of one kind.

    Attributes
    ----------
    per
        What has one of them. A "member" is a magnet whose centre is sought, and a "site" is any
        magnet whose errors matter. Channels and correctors run over all of x and then all of y.
    mean, width
        The prior, with one standard deviation as its width.
    is_complex
        Whether each is a pair: x and y, or upright and skew.
    prior
        A "heavy-tailed" prior lets one wild value go, such as a reversed corrector. A "learned"
        one is heavy-tailed too, and the readings revise its width. So they do for a "bounded" one,
        which is for what cannot be wild.
    effect
        If given, the block stays at its mean until the readings call for some block of this effect.
        That saves time and precision on the many machines that do not have it.
    resembles_offsets
        Whether the readings hardly tell it from the offsets, so that it widens every error bar. The
        fit then drops it again, once they no longer call for it.
    """

    unit: str
    per: Literal["member", "thick member", "site", "corrector", "channel", "machine"]
    mean: float
    width: float | tuple[float, ...]
    reason: str
    is_complex: bool = False
    prior: Literal["fixed", "heavy-tailed", "learned", "bounded"] = "learned"
    effect: str = ""
    resembles_offsets: bool = False

    @property
    def size(self) -> int:
        """How many numbers each device has."""
        return len(self.width) if isinstance(self.width, tuple) else 1 + self.is_complex

    def in_rows(self, values: Array) -> Array:
        """Return the block's values with x and y, or upright and skew, as two rows."""
        return values.reshape(-1, 2).T if self.is_complex else values.reshape(2, -1)


def _of_supplies(kind: str, per: Literal["member", "corrector"]) -> dict[str, Block]:
    """How fields follow their settings: what all supplies of a kind share, and how each differs."""
    return {
        f"{kind}_step_loss": Block(
            "1", "machine", 0, 0.03, "Iron loses a part of a step on turning.", prior="heavy-tailed"
        ),
        f"{kind}_lag": Block(
            "1", "machine", 0, tuple(LAG_RATES.values()), "A step has not quite arrived.",
            prior="heavy-tailed",
        ),
        f"{kind}_filters": Block(
            "1", "machine", 0, tuple(LAG_FILTERS.values()), "A field lags behind a sine wave.",
            prior="heavy-tailed",
        ),
        f"{kind}_own_lag": Block(
            "1", per, 0, 0.01, "The part of a step that a slower supply lacks beyond the others.",
            effect=UNLIKE_LAGS,
        ),
        f"{kind}_own_filters": Block(
            "1", per, 0, 0.3, "The part by which a supply lags more behind a wave than others.",
            effect=f"unlike lags of {kind}s behind waves",
        ),
        f"{kind}_own_hysteresis": Block(
            "1", per, 0, 0.3, "The part by which a supply's hysteresis exceeds the common one.",
            effect=f"unlike hysteresis of {kind}s",
        ),
    }  # fmt: skip


# The widths of gains, rolls and gradients are what labs' fits of their orbit response show.
BLOCKS = {
    "centre": Block(
        "m", "member", 0, 2e-3, "From the starting orbit; BPM offsets reach 1.6 mm at SPEAR3.",
        is_complex=True, prior="fixed",
    ),
    "slope": Block(
        "m", "thick member", 0, 100 * MICRO,
        "Magnets are this far out of line, which sets the beam's angle to their axes.",
        is_complex=True, prior="bounded",
    ),
    "gradient": Block(
        "1/m", "site", 0, 1, "Integrated; each site's width follows from its own strengths.",
        is_complex=True,
    ),
    "corrector_gain": Block("1", "corrector", 1, 0.1, "A corrector's scale is known roughly."),
    "bpm_gain": Block("1", "channel", 1, 0.05, "A BPM's calibration is seldom better."),
    "bpm_roll": Block("1", "channel", 0, 0.03, "A BPM reads a part of the other plane."),
    "bpm_quadratic": Block(
        "1/m", "channel", 0, 50, "It is 3·d/R² for buttons on a radius R, d off the beam.",
        prior="fixed", effect="nonlinear BPMs",
    ),
    "bpm_cubic": Block(
        "1/m²", "machine", 0, 2e4, "It is 1/R², and new rings have R of 5 to 10 mm.",
        prior="fixed", effect="nonlinear BPMs",
    ),
    "bpm_pickup": Block(
        "m", "member", 0, MICRO,
        "Its BPM follows a magnet's current, by a ground loop or a chamber that the yoke pushes.",
        is_complex=True, effect=PICKUP, resembles_offsets=True,
    ),
    "bpm_position": Block(
        "m", "member", 0, 0.03,
        "How far its BPM is along the beam from its place; lattice files are often rough in that.",
        effect="misplaced BPMs",
    ),
    "modulation_gain": Block(
        "1", "member", 1, 0.03, "The slope of an excitation curve differs from its chord."
    ),
    "magnet_loop": Block(
        "1", "machine", 0, 1e-3, "The width of the hysteresis loop, as a part of the strength.",
        prior="heavy-tailed",
    ),
    "magnet_branch": Block(
        "1", "machine", 0, 0.015,
        "Magnets that all last rose, or fell, lose more of a first step one way than the other.",
        prior="heavy-tailed",
    ),
    **_of_supplies("magnet", "member"),
    **_of_supplies("corrector", "corrector"),
    "multipole_gain": Block(
        "1", "machine", 1, 0.03, "It scales sextupoles, octupoles and chromatic focusing.",
        prior="heavy-tailed",
    ),
}  # fmt: skip

# The blocks that belong to the machine, and that one run can hand to the next.
HARDWARE = ("corrector_gain", "gradient", "bpm_gain", "bpm_roll")
LAST_IN_OFFSETS = "bpm_cubic"  # an offset is a function of the blocks up to this one
Parts = Mapping[str, slice]  # where each block lies in a vector of parameters
Named = Mapping[str, Array]  # values or derivatives, by block


def parts_of(sizes: Mapping[str, int]) -> dict[str, slice]:
    parts, start = {}, 0
    for name, size in sizes.items():
        parts[name] = slice(start, start + size)
        start += size
    return parts


def named(values: Array, parts: Parts) -> dict[str, Array]:
    return {name: values[part] for name, part in parts.items()}


def by_own_centres(parts: Parts, members: Array) -> Array:
    """Return some centres' derivatives: by plane, member, and parameter that offsets depend on."""
    rows, planes = np.zeros((2, len(members), parts[LAST_IN_OFFSETS].stop)), np.arange(2)[:, None]
    rows[planes, np.arange(len(members)), 2 * members + planes] = 1
    return rows
