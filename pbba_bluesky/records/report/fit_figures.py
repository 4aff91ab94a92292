"""The figures of a run's fit: its residuals, the noise that it found, and the machine's errors."""

from collections.abc import Iterator

import numpy as np

from pbba_bluesky.arrays import MICRO, PLANES
from pbba_bluesky.estimation.fit import Fit
from pbba_bluesky.estimation.result import Result

from .charts import Picture, picture
from .panels import ALONG, BLUE, COLOURS, GREY, RED, Key, Panel


def fit_pictures(result: Result) -> Iterator[Picture]:
    if len(result.fit.fitted) > 1:
        yield from (draw(result.fit) for draw in (_residuals, _noise, _fitted_machine))


def _residuals(fit: Fit) -> Picture:
    residuals = fit.by_channel(lambda part: part.residual_steps())
    residuals = np.where(fit.log.good_channels, residuals, np.nan) / MICRO
    most, bpms = 1.5 * np.nanquantile(np.abs(residuals), 0.95) or 1.0, fit.machine.bpms
    panels = [
        Panel("BPM number", "step", plane, whole_x=True, image=residuals[:, p] / most, columns=bpms)
        for p, plane in enumerate(PLANES)
    ]
    white = np.concatenate([part.white_residuals for part in fit.sections])
    edges = np.linspace(-6, 6, 49)
    sizes, counts = edges[1:] - 0.125, np.histogram(white.clip(-6, 6), edges)[0]
    panels.append(Panel("residual over its noise", "density", "all residuals"))
    panels[-1].add(sizes, 4 * counts / max(len(white), 1), label="residuals", style="sticks")
    panels[-1].add(
        sizes, np.exp(-(sizes**2) / 2) / np.sqrt(2 * np.pi), GREY, "a Gaussian", style="line"
    )
    panels[0].keys = {
        f"−{most:.2g} µm or less": Key(BLUE, "■"),
        f"+{most:.2g} µm or more": Key(RED, "■"),
        "no reading": Key("#c8c8c8", "■"),
    }
    caption = (
        "What the model leaves of each change from one point to the next. "
        "Waves along a row are the beam's own motion. Over their noise, "
        "the residuals should be no wider than the grey Gaussian."
    )
    return picture("Residuals", caption, [panels], 280)


def _noise(fit: Fit) -> Picture:
    bpms = fit.machine.bpms
    places = fit.machine.lattice.positions(bpms)
    both = fit.by_channel(lambda part: np.array([part.noise.white, part.noise.jitter]))
    both = np.where(fit.log.good_channels, np.sqrt(both), np.nan) / MICRO
    panels = [Panel(ALONG, f"{plane}, rms (µm)").guide("y") for plane in PLANES]
    for p, panel in enumerate(panels):
        for sizes, label, colour in zip(both, ("BPM noise", "beam jitter"), COLOURS):
            panel.add(places, sizes[p], colour, label, bpms)
    caption = "Each BPM's own noise, and the beam's jitter at that BPM, in one reading."
    return picture("Noise", caption, [panels])


def _fitted_machine(fit: Fit) -> Picture:
    machine, good = fit.machine, np.where(fit.log.good_channels, 1.0, np.nan)
    sites = [machine.lattice.elements[site].name for site in fit.model.sites]
    rows = []
    for label, part, names, factor in (
        ("BPM gain (nominal: 1)", "bpm_gain", [machine.bpms] * 2, good),
        ("BPM coupling (%)", "bpm_roll", [machine.bpms] * 2, 100 * good),
        ("corrector gain (nominal: 1)", "corrector_gain", machine.knobs, 1.0),
        ("gradient error (10⁻³/m)", "gradient", [sites] * 2, 1e3),
    ):
        panel, (values, errors) = (
            Panel(ALONG, label),
            np.multiply([fit.value_of(part), fit.error_of(part)], factor),
        )
        for p, own in enumerate(names):
            label = ("x; for gradients, upright", "y; for gradients, skew")[p]
            places, count = machine.lattice.positions(own), len(own)
            panel.add(places, values[p, :count], COLOURS[p], label, own, errors[p, :count])
        rows.append([panel])
    caption = (
        "Each error bar is for that value alone; where readings tell little, it is the prior's. "
        "A rolled BPM couples x and y with opposite signs. Gradients are integrated, and include "
        "the feed-down in sextupoles."
    )
    return picture("Fitted gains, rolls and gradient errors", caption, rows, 190)
