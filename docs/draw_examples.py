"""Draw the pictures of report.md and the README: each figure of a healthy run and of a faulty one.

It needs the test extra, and chromium.
"""

import io
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from PIL import Image
from playwright.sync_api import sync_playwright

from pbba_bluesky import Errors, Fault, load_machine, open_session, plans
from pbba_bluesky.machines.description import OrbitCorrection

FOLDER = Path(__file__).with_name("report")
_RING = {"machine": "spear3", "conditions": "typical"}
_LINE = {"machine": "lcls2-ltus", "errors": Errors(bpm_offset=100e-6, bpm_noise=0.5e-6)}
_STIFF_LINE = replace(load_machine("lcls2-ltus"), orbit_correction=OrbitCorrection(50.0))
_FAULTS = [
    Fault("nan", "BPM_03_1", 20),
    Fault("unpowered", "QF_07_2"),
    Fault("noisy", "BPM_12_1", value=2e-6),
    Fault("gain", "HCM_14_1", value=-1),
]
_ONE, _FEW = {"magnets": "QF_02_2"}, {"magnets": "QF_0[2-4]_2"}
_DEAD = {"faults": [Fault("unpowered", "QF_02_2")]}
_SEARCH = _ONE | {"evaluations": 25}
# A plan with its session and options; what the faulty run has in their place; and the figures.
EXAMPLES: list[tuple[Any, dict, dict, dict, dict, str]] = [
    (plans.align, _RING, {}, {"faults": _FAULTS}, {}, "Offsets|Residuals|Noise|Fitted|Found"),
    (plans.align, _RING, _FEW, _DEAD, {}, "Convergence|Induced"),
    (plans.align, _RING, _FEW, {}, {"magnets": "Q*_02_*", "groups": ["Q*_02_*"]}, "Singular"),
    (plans.align, _RING, {}, {}, {"correctors": 14, "iterations": 2}, "Orbit and"),
    (plans.align, _LINE, {}, {"machine": _STIFF_LINE}, {}, "Corrected"),
    (plans.bowtie, _RING, _ONE, _DEAD, {}, "Bow-ties"),
    (plans.optimise, _RING, _SEARCH, _DEAD, {}, "Optimisation"),
    (plans.measure_orbit_response, _RING, {}, {"faults": _FAULTS[3:]}, {}, "Orbit response"),
    (plans.steer_dispersion_free, _LINE, {}, {}, {"correctors": "[XY]CDL*"}, "Shift|Trajectory"),
]


def report_of(plan: Any, machine: dict, options: dict) -> str:
    session = open_session(**machine, model="linear", catalog=False, progress=False)
    session.RE(plan(session.rig, **options), comment="after the shutdown")
    with tempfile.TemporaryDirectory() as folder:
        page = session.report(out=folder).read_text("utf-8")
        return page.replace(str(Path(folder).resolve()), "all")


def save(shots: list[bytes], path: Path) -> None:
    """Put the pictures side by side."""
    images = [Image.open(io.BytesIO(shot)).convert("RGB") for shot in shots]
    width = images[0].width + 30
    whole = Image.new("RGB", (width * len(images) - 30, max(i.height for i in images)), "white")
    for number, image in enumerate(images):
        whole.paste(image, (number * width, 0))
    whole.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw(browser: Any) -> None:
    for plan, machine, options, faulty_machine, faulty_options, figures in EXAMPLES:
        runs = (machine, options), (machine | faulty_machine, options | faulty_options)
        tabs = [browser.new_page(viewport={"width": 1024, "height": 760}) for _ in runs]
        for tab, own in zip(tabs, runs):
            tab.set_content(report_of(plan, *own))
        if figures.startswith("Offsets"):
            save([tabs[1].screenshot()], FOLDER / "first-screen.png")
        for title in figures.split("|"):
            shots = []
            for tab in tabs:
                tab.set_viewport_size({"width": 800, "height": 760})
                shots.append(tab.locator(f".drawing:has(svg[aria-label^='{title}'])").screenshot())
            save(shots, FOLDER / f"{title.lower().replace(' ', '-').removesuffix('-and')}.png")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with sync_playwright() as driver:
        draw(driver.chromium.launch(executable_path=shutil.which("chromium")))
