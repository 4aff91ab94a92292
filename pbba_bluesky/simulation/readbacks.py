"""What the readbacks of simulated supplies show of their currents."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pbba_bluesky.arrays import Array
from pbba_bluesky.machines.channels import RELAY, RF, Channel

from .errors import Errors


class Readbacks:
    """The readbacks of some supplies, with their offsets, gain errors, delay and noise."""

    def __init__(
        self, channels: Sequence[Channel], errors: Errors, rng: np.random.Generator
    ) -> None:
        self._pvs, self._rng = [channel.readback_pv for channel in channels], rng
        self._tolerances = np.array([channel.tolerance for channel in channels])
        spans = np.array([channel.high - channel.low for channel in channels])
        is_analogue = np.array([channel.role not in ("shunt", RF, RELAY) for channel in channels])
        offsets, gains = rng.spawn(1)[0].standard_normal((2, len(channels))) * is_analogue
        self._offsets = errors.readback_offset * np.where(is_analogue, spans, 0) * offsets
        self._gains = 1 + errors.readback_gain * gains
        self._changes: deque[tuple[float, Array]] = deque()  # times, and the currents from then

    def follow(self, time: float, currents: Sequence[float]) -> None:
        """Note the supplies' currents from this time on."""
        self._changes.append((time, np.array(currents)))

    def values(self, time: float, errors: Errors) -> dict[str, float]:
        """Return what each readback PV shows at this time."""
        delay = errors.readback_delay
        while len(self._changes) > 1 and (not delay or self._changes[1][0] <= time - delay):
            self._changes.popleft()
        values = self._changes[0][1] * self._gains + self._offsets
        if errors.readback_noise:
            values += self._rng.normal(0, errors.readback_noise, len(values)) * self._tolerances
        return dict(zip(self._pvs, values.tolist()))
