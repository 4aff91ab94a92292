"""From a BPM's readings y to the beam's displacement b at it, and back.

    gainₓ·lₓ = yₓ + rollₓ·y_y, and the same with the planes exchanged
    b = l + q·conj(l)² + κ·conj(l)³

Here l and b are x + iy. The last two terms are what four buttons add to the linear formula.
"""

import numpy as np

from pbba_bluesky.arrays import Array, single

from ..parameters import Named, Parts, named

_INVERSE_ROUNDS = 6  # each cuts the error by the nonlinearity, which is a few per cent
_MOST_NONLINEAR = 0.4  # the change of the gain


def displacements(p: Named, y: Array) -> Array:
    """Return b. The last axis of both runs over the channels."""
    b = linear(p, y)
    return b + _planes(_nonlinear(p, _complex(b))[0]) if _is_nonlinear(p) else b


def derivatives(p: Named, y: Array, by_b: Array) -> tuple[dict[str, Array], Array]:
    """Turn derivatives by b into those by the BPMs' parameters, and by each reading."""
    position, by_position = _complex(linear(p, y)), _complex(by_b)
    if _is_nonlinear(p):
        by_b = _planes(by_position + by_position.conj() * single(_nonlinear(p, position)[1]))
    by_reading = by_b / single(p["bpm_gain"])
    return {
        "bpm_gain": by_reading * single(-_planes(position)),
        "bpm_roll": by_reading * single(_exchanged(y)),
        "bpm_quadratic": _planes(by_position * single(position**2)),
        "bpm_cubic": (by_position * single(position**3)).real.sum(axis=-1, keepdims=True),
    }, by_reading


def as_read(values: Array, parts: Parts, bpms: Array, b: Array, db: Array) -> tuple[Array, Array]:
    """Return what displacements `b` at some BPMs read as, and the derivatives by the parameters.

    `bpms` and `b` have a row per plane, and `db` holds the derivatives of `b`.
    """
    p = named(values, parts)
    channels = bpms + len(p["bpm_gain"]) // 2 * np.arange(2)[:, None]
    gains, rolls = p["bpm_gain"][channels], p["bpm_roll"][channels]
    own = np.arange(2)[:, None], np.arange(bpms.shape[1])
    if _is_nonlinear(p):
        p["bpm_quadratic"] = p["bpm_quadratic"][channels].ravel()
        position = wanted = b[0] + 1j * b[1]
        # So far out that the series fails, a reading is taken as linear.
        is_near = np.abs(_nonlinear(p, wanted)[1]) < _MOST_NONLINEAR
        for _ in range(_INVERSE_ROUNDS):
            more, slope = _nonlinear(p, position * is_near)
            position = wanted - more
        change, across = db[0] + 1j * db[1], position.conj() * is_near
        change[own[1], parts["bpm_quadratic"].start + channels] -= np.outer([1, 1j], across**2)
        change[:, parts["bpm_cubic"].start] -= across**3
        change = (change - slope[:, None] * change.conj()) / (1 - np.abs(slope[:, None]) ** 2)
        b, db = np.array([position.real, position.imag]), np.array([change.real, change.imag])

    def unrolled(planes: Array) -> Array:
        roll = rolls.reshape(rolls.shape + (1,) * (planes.ndim - 2))
        result = planes[::-1] * -roll
        result += planes
        result /= 1 - roll * roll[::-1]
        return np.asarray(result)

    y, rows = unrolled(gains * b), gains[..., None] * db
    rows[*own, parts["bpm_gain"].start + channels] += b
    rows[*own, parts["bpm_roll"].start + channels] -= y[::-1]
    return y, unrolled(rows)


def linear(p: Named, y: Array) -> Array:
    """Return l."""
    return np.asarray((y + p["bpm_roll"] * _exchanged(y)) / p["bpm_gain"])


def linear_readings(p: Named, position: Array) -> Array:
    """Return the y for which l is `position`."""
    roll, scaled = p["bpm_roll"], p["bpm_gain"] * position
    return np.asarray((scaled - roll * _exchanged(scaled)) / (1 - roll * _exchanged(roll)))


def _is_nonlinear(p: Named) -> bool:
    return bool(p["bpm_quadratic"].any() or p["bpm_cubic"].any())


def _nonlinear(p: Named, position: Array) -> tuple[Array, Array]:
    """Return b − l, and its derivative by conj(l)."""
    q, cubic, across = _complex(p["bpm_quadratic"]), p["bpm_cubic"], position.conj()
    return (q + cubic * across) * across**2, (2 * q + 3 * cubic * across) * across


def _exchanged(channels: Array) -> Array:
    return np.roll(channels, channels.shape[-1] // 2, axis=-1)


def _complex(channels: Array) -> Array:
    x, y = np.split(channels, 2, axis=-1)
    return np.asarray(x + 1j * y)


def _planes(values: Array) -> Array:
    return np.concatenate([values.real, values.imag], axis=-1)
