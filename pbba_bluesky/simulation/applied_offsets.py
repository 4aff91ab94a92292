"""A simulated machine as a lab would leave it: with offsets applied, and the orbit on them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pbba_bluesky.planning.correction import setting_for, usual_pairs

from .accelerator import VirtualAccelerator
from .truth import corrected_state


def settle_on_offsets(
    accelerator: VirtualAccelerator, offsets: Mapping[tuple[str, str], float]
) -> bool:
    """Set the offset PVs and correct the orbit onto them. Return whether the correction converged.

    `offsets` are settings in metres, by BPM and role. The correction is that of
    [orbit_correction], made on the machine as first built and without its faults. So the outcome
    depends on the offsets alone, and without any the correctors are where they first were.
    """
    machine = accelerator.machine
    errors = replace(accelerator.errors, series="")
    twin = VirtualAccelerator(machine, accelerator.seed, errors, accelerator.model)
    channels = [c for c in machine.bpm_channels if c.offset_pv and (c.element, c.role) in offsets]
    pvs = [channel.offset_pv for channel in channels]
    twin.write(pvs, [offsets[c.element, c.role] / c.offset_unit for c in channels])
    settings = {pv: twin.settings[pv] for pv in pvs}

    pairs, (strengths, kicks) = usual_pairs(machine), twin.state()
    zeros, orbit = {channel.element: np.zeros(2) for channel in channels}, twin.orbit()
    if zeros:
        setting = setting_for(machine, pairs)
        orbit, corrected = corrected_state(twin, setting, {}, [*pairs, *zeros], zeros)
        kicks = kicks if orbit is None else corrected
    wanted = machine.setpoints_for(strengths, kicks) if zeros else twin.settings
    knobs = [channel.setpoint_pv for plane in machine.knob_channels for channel in plane]
    accelerator.preset(settings | {pv: wanted[pv] for pv in knobs})
    return orbit is not None
