"""A simulated power supply and the field that it drives."""

import math
from dataclasses import dataclass


@dataclass
class Supply:
    """In hardware units. It starts on the branch of rising current."""

    start: float
    loop: float  # the width of the hysteresis loop
    step_loss: float
    lag: float  # the field's time constant
    ramp_gap: float  # writes that follow each other within this time make one step
    shortfall: float = 0.0  # the part of every step that the field lacks
    play: tuple[float, float] = (0.0, 0.0)  # of a mover: how far it may be behind, and ahead

    def __post_init__(self) -> None:
        self.current = self.field = self._driven = self._on_loop = self.start
        self._direction, self._turned = math.copysign(1, self.start), False
        self._behind, self._moved_at = 0.0, -math.inf

    def drive_field(self, time: float) -> None:
        """Let `field`, which is where the field will settle, follow the current."""
        if not (step := self.current - self._driven):
            return
        direction = math.copysign(1, step)
        if direction != self._direction or time - self._moved_at > self.ramp_gap:
            self._turned = direction != self._direction
        low, high = sorted((self.current, self.current + math.copysign(self.loop, self.start)))
        on_loop = min(max(self._on_loop, low - self.play[0]), high + self.play[1])
        lost = (self.shortfall + self._turned * self.step_loss) * step
        field = on_loop + (self.field - self._on_loop) - lost
        self._behind = field - self.field_at(time)
        self.field, self._on_loop, self._driven = field, on_loop, self.current
        self._direction, self._moved_at = direction, time

    def field_at(self, time: float) -> float:
        since = time - self._moved_at
        if since >= 16 * self.lag:
            return self.field
        return self.field - self._behind * math.exp(-since / self.lag)
