"""A first machine file for a lattice, with an account of what was found and what is needed."""

import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .exceptions import InputError, listing, number_of
from .machines.assumed_scales import mark_assumed
from .machines.channels import CORRECTOR_ROLES, Channel, read_channels
from .machines.description import Machine
from .machines.guesses import guess_patterns
from .machines.importers import Configuration, configuration_in
from .machines.importers.configuration import Model, imported_channels
from .machines.importers.patterns import fill
from .machines.lattice import Lattice
from .machines.loader import match_patterns, separate_skew_coils, shortcomings
from .machines.readers import read_lattice
from .machines.readers.formats import TABLE
from .machines.readers.found import Found
from .machines.readers.isolation import damage_reported
from .machines.roles import assign_channels
from .machines.sections import Beam
from .machines.writer import channel_rows, machine_file_text, write_channel_rows
from .optics.linear import optics_of
from .optics.stability import check_optics
from .planning.pairing import fitting_distance

_STAND_IN_ENERGY = 1.0
_SAME_TUNE = 0.006  # files state them to two decimals
_MOST_NAMES = 1000  # of each remark in the machine file, which may hold 1 MB
_ROLE_KEYS = ("bpms", "hcorrectors", "vcorrectors")


def scaffold(
    path: Path,
    folder: Path,
    geometry: str | None,
    energy_gev: float | None,
    sequence: str | None,
    patterns: Mapping[str, Sequence[str]],
    lattice_path: Path | None = None,
    fills: Sequence[Sequence[str]] = (),
) -> list[str]:
    """Write `machine.toml` and `channels.csv`; gives the lines to tell the user.

    `path` is a lattice, or a lab's configuration that goes with one.
    """
    targets, source = [folder / "machine.toml", folder / "channels.csv"], path
    with damage_reported(source):
        configuration = configuration_in(source)
    # Patterns name the devices by hand, in place of an AO that the lattice's file also holds.
    skips_ao = (
        configuration
        and configuration.lattice_path == source
        and any(patterns.values())
        and not lattice_path
    )
    if skips_ao:
        configuration = None
    if configuration:
        path = _lattice_of(configuration, source, lattice_path)
        energy_gev = energy_gev or configuration.energy_gev
        sequence = sequence or (None if lattice_path else configuration.sequence)
    elif lattice_path:
        raise InputError(
            "--lattice goes with a pytac folder, a pyAML file or a Matlab Middle Layer AO, "
            f"and {path} is none of these."
        )
    curves = [folder / "curves"] * bool(configuration)
    if existing := [str(target) for target in (*targets, *curves) if target.exists()]:
        raise InputError(
            f"{' and '.join(existing)} would be overwritten. Give another --out folder."
        )
    found = read_lattice(path, energy_gev, sequence, verify=True)
    if skips_ao:
        found.note(
            "The file's AO is passed over, since you gave patterns; leave them out to import it"
        )
    with found.notes_in_errors():
        energy = _energy(found, energy_gev, converts_fields=bool(configuration))
        geometry = geometry or ("ring" if found.closes else "line")
        (lattice, names), patterns = found.with_names(geometry == "ring", energy), dict(patterns)
        with damage_reported(source):
            model = Model(found, lattice, names, energy)
            listed = imported_channels(configuration, model) if configuration else []
        machine = _machine(found, geometry, energy, lattice, patterns, listed)
        check_optics(machine, str(path))
    for key, present in zip(_ROLE_KEYS, (machine.bpms, *machine.correctors)):
        if not present and (guess := guess_patterns(lattice, key)):
            found.note(f"The file has no {key} by type, so these are guessed", listing(guess, 6))
            patterns[key] = guess
    machine = _machine(found, geometry, energy, lattice, patterns, listed)
    machine = replace(machine, beam=Beam(configuration.current_pv if configuration else ""))
    blank = [Channel(c.element, c.role) for c in machine.channels if not c.where]
    channels = sorted([*listed, *blank], key=lambda c: lattice.index[c.element])
    agreeing, disagreements = _compare_with_file(machine, found)
    if disagreements:
        found.note(f"The lattice is only ASSUMED to be right: {'; '.join(disagreements)}")
        channels = [mark_assumed(channel, "lattice") for channel in channels]
    rows, curve_files = channel_rows(channels)
    fill(rows, lattice, fills)
    if (
        machine.bpms
        and (distance := fitting_distance(machine)) != machine.limits.max_pair_distance_m
    ):
        found.note(f"Some BPMs are far from a quadrupole, so max_pair_distance_m is {distance:g}")
        machine = replace(machine, limits=replace(machine.limits, max_pair_distance_m=distance))
    folder.mkdir(parents=True, exist_ok=True)
    relative = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    place = path.resolve().as_posix() if relative.startswith("../..") else relative
    remarks = found.remarks_with(_MOST_NAMES)
    targets[0].write_text(
        machine_file_text(machine, place, patterns, found.sequence, remarks), "utf-8"
    )
    write_channel_rows(targets[1], rows, curve_files)
    lines = _findings(machine, found, agreeing, disagreements)
    needs = shortcomings(machine)
    if listed or fills:
        try:
            read_channels(targets[1], lattice)
        except InputError as error:
            needs.append(f"{error} --fill sets any column for all rows of a role.")
    if count := sum(bool(row["assumed"]) for row in rows):
        needs.append(
            f"Before --live, check what the column `assumed` names in {number_of(count, 'row')} "
            "of channels.csv, and then empty those cells."
        )
    if not (energy_gev or found.energy_gev):
        needs.append("The table has no energy: give --energy-gev, or set energy_gev in that file.")
    lines += ["", f"Wrote {targets[0]} and {targets[1]}.", *(f"Needed: {need}" for need in needs)]
    if shortcomings(machine):
        lines.append("Or give the patterns to `pbba init`, which then lists them in channels.csv.")
    return [
        *lines,
        f"Dry run:  pbba plan {targets[0]}, then pbba align {targets[0]}",
        f"For --live, {'review' if listed or fills else 'fill in'} channels.csv "
        f"(PVs, scale, limits) and [beam], then: pbba check {targets[0]} --live",
    ]


def _lattice_of(configuration: Configuration, source: Path, given: Path | None) -> Path:
    if path := given or configuration.lattice_path:
        return path
    raise InputError(
        f"{source} has PVs and conversions, and no strengths. Give the lattice file that goes "
        "with it, as in --lattice I04.mat."
    )


def _energy(found: Found, given: float | None, converts_fields: bool) -> float:
    if given and found.energy_gev and not math.isclose(given, found.energy_gev, rel_tol=1e-3):
        found.note(f"The file's {found.energy_gev:g} GeV is replaced by the energy that you gave")
    if energy := given or found.energy_gev:
        return float(f"{energy:.9g}")
    if found.format == TABLE and not (
        found.cavities or converts_fields
    ):  # there it is only recorded
        return _STAND_IN_ENERGY
    raise InputError(f"{found.path} does not state the beam's energy. Give it with --energy-gev.")


def _machine(
    found: Found,
    geometry: str,
    energy: float,
    lattice: Lattice,
    patterns: Mapping[str, Sequence[str]],
    listed: Sequence[Channel],
) -> Machine:
    lattice, listed = separate_skew_coils(lattice, listed)
    named = match_patterns(lattice, patterns, lambda key, text: InputError(f"--{key}: {text}"))
    return Machine(
        found.path.stem, geometry, energy, lattice, assign_channels(lattice, named, listed)[0]
    )


def _compare_with_file(machine: Machine, found: Found) -> tuple[list[str], list[str]]:
    """Compare the length and tunes with those that the file, or its own program, states.

    Return a clause about each figure that agrees, and about each that does not. Tunes from a
    comment, or from a part of a script, can cast doubt on a lattice but cannot confirm it.
    """
    agreeing, disagreements = [], []
    if found.length and abs(found.length - machine.lattice.length) > 1e-3:
        disagreements.append(f"the file states a length of {found.length:.3f} m")
    elif found.length:
        agreeing.append("the file's own length")
    if found.tunes and machine.is_ring:
        difference = optics_of(machine).tunes - found.tunes
        if max(found.tunes) < 1:  # the fractional parts, of one period or of all
            difference = (difference + 0.5) % 1 - 0.5
        if np.abs(difference).max() > _SAME_TUNE:
            disagreements.append(
                "the file's own tunes are {:.3f} (x), {:.3f} (y)".format(*found.tunes)
            )
        elif found.tunes_program:
            agreeing.append(f"the tunes from {found.tunes_program}")
    return agreeing, disagreements


def _findings(
    machine: Machine, found: Found, agreeing: Sequence[str], disagreements: Sequence[str]
) -> list[str]:
    lattice, turns = machine.lattice, found.turns / (1 if machine.is_ring else found.periods)
    tunes = "{:.3f} (x), {:.3f} (y)".format(*optics_of(machine).tunes)
    kind = "tunes" if machine.is_ring else "phase advance in turns"
    lines = [
        f"A {machine.geometry} of {lattice.length:.3f} m that bends by {360 * turns:.1f}°; "
        f"{kind} {tunes}."
    ]
    lines += [f"WARNING: {disagreement}." for disagreement in disagreements]
    if agreeing:
        lines.append(f"That agrees with {' and '.join(agreeing)}.")
    if machine.is_ring and not found.tunes_program:
        lines.append("The file's own program has not confirmed these tunes: compare them yourself.")
    lines.append(f"It was read as {found.format}.")
    for role in (
        "bpm_x",
        "quadrupole",
        "sextupole",
        "octupole",
        "skew_quadrupole",
        *CORRECTOR_ROLES,
    ):
        members = machine.bpms if role == "bpm_x" else [c.element for c in machine.with_role(role)]
        families = Counter(lattice[name].family or name.split("_")[0] for name in members)
        if families or role not in ("octupole", "skew_quadrupole"):
            names = listing(f"{name} ×{n}" if n > 1 else name for name, n in families.items())
            title = "BPMs" if role == "bpm_x" else f"{role}s"
            lines.append(f"  {families.total():5} {title:<12} {names}")
    if not machine.reads.all():
        lines.append(
            "Some BPMs read one plane: {} read x, and {} read y.".format(*machine.reads.sum(axis=1))
        )
    unlisted = {channel.element for channel in machine.channels if not channel.where}
    if marked := [n for n in machine.bpms if lattice[n].kind == "marker" and n in unlisted]:
        lines.append(f"{len(marked)} of the BPMs are markers, taken by their names.")
    kinds = Counter(
        e.kind if e.matrix else "skew gradient" for e in lattice.elements if e.matrix or e.k1s
    )
    if kinds:
        lines.append(f"Also modelled: {listing(f'{kind} ×{n}' for kind, n in kinds.items())}.")
    if any(element.family and element.kind != "drift" for element in lattice.elements):
        lines.append("Repeated names are numbered in beam order: NAME_1, NAME_2, …")
    if any(lattice[n].kind == "corrector" for own in machine.correctors for n in unlisted & {*own}):
        lines.append(
            "The file gives its correctors no plane: check them, and leave out any kickers."
        )
    is_cut_short = found.remarks != found.remarks_with(_MOST_NAMES)
    return lines + found.remarks + ["The top of machine.toml lists these in full."] * is_cut_short
