"""What the arrays of a run's streams run over: BPMs, magnets, correctors or supplies."""

from collections.abc import Mapping, Sequence
from typing import Any

Descriptor = Mapping[str, Any]

# By axis: the key of a stream's configuration that names its places, and the arrays along it.
_AXES = {
    "bpm": ("bpms", "orbit scatter holding bpm stamp bpm_settings offset error bound ok"),
    "magnet": ("magnets", "dk_over_k magnets_out earlier earlier_error targets"),
    "hcorrector": ("hcorrectors", "kick_changes_x correctors_out_x feedback_kicks_x kicks_x"),
    "vcorrector": ("vcorrectors", "kick_changes_y correctors_out_y feedback_kicks_y kicks_y"),
    "supply": ("setpoint_pvs", "supply_setpoints setpoints readbacks"),
    "offset_pv": ("offset_pvs", "old new followed"),
}
_AXIS_OF = {key: axis for axis, (_, keys) in _AXES.items() for key in keys.split()}
# Arrays of correctors are as long as the plane with more, and are filled up with zeros.
_PADDED = ("hcorrector", "vcorrector")


def axis_of(key: str, keys: Sequence[str]) -> str | None:
    """Return the axis of one of our arrays. `keys` are all those of its stream."""
    if key == "error" and "new" in keys:  # as `apply` records it
        return "offset_pv"
    return _AXIS_OF.get(key) or _AXIS_OF.get(key.removesuffix("_x").removesuffix("_y"))


def axes_of(
    key: str, shape: Sequence[int], descriptor: Descriptor, others: Sequence[Descriptor]
) -> tuple[list[str], list[str]]:
    """Return the axes of a key's values over a stream's events, and the names along the last.

    There are no names if it runs over no devices, and fewer names than places if it is padded.
    """
    axes = ["time", *(f"{key}_dim{number}" for number in range(1, len(shape)))]
    if axes[1:] and (labelled := _labelled_axis(key, descriptor, others)):
        axis, names = labelled
        if len(names) == shape[-1] or (axis in _PADDED and len(names) < shape[-1]):
            return [*axes[:-1], axis], list(names)
    return axes, []


def _labelled_axis(
    key: str, descriptor: Descriptor, others: Sequence[Descriptor]
) -> tuple[str, list[str]] | None:
    """Return an array's axis and the names along it, from its own stream or else the run's others.

    A group of devices that some other plan has read is an axis too.
    """
    for device, keys in descriptor.get("object_keys", {}).items():
        if key in keys and (names := configuration_of(descriptor).get(f"{device}_names")):
            return f"{device}_name", names
    if (axis := axis_of(key, list(descriptor["data_keys"]))) is None:
        return None
    for each in (descriptor, *others):
        if names := configuration_of(each).get(_AXES[axis][0]):
            return axis, names
    return None


def configuration_of(descriptor: Descriptor) -> dict[str, Any]:
    """Return the configuration of all the devices of a stream, by key."""
    devices = descriptor.get("configuration", {}).values()
    return {key: value for device in devices for key, value in device.get("data", {}).items()}
