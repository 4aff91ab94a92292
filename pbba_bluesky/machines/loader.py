"""From a built-in name or a machine file to a checked `Machine`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from pbba_bluesky.arrays import PLANES
from pbba_bluesky.exceptions import InputError, listing, nearest

from . import lcls2_ltus, spear3, undulator
from .addresses import misspelling
from .channels import BPM_ROLES, ENERGY, MOVER_ROLES, RF, STEERER_ROLES, Channel, read_channels
from .description import Machine
from .lattice import ORDERS, Element, Lattice, with_inserts
from .readers import read_lattice
from .readers.found import Found
from .roles import assign_channels, planes_read
from .sections import SECTIONS, EnergyScan
from .settings import Settings

MAX_BPMS = 5000
_LATTICE_SUFFIXES = (
    *(".csv", ".xlsx", ".mat", ".m", ".json", ".seq", ".madx", ".mad", ".lte", ".lat", ".tfs"),
    *(".yaml", ".yml"),
)
BUILT_IN = {
    "spear3": ("ring", 3.0, spear3.lattice),
    "lcls2-ltus": ("line", 8.0, lcls2_ltus.lattice),
    "undulator": ("line", undulator.ENERGY_GEV, undulator.lattice),
}


def read_machine(machine: str | Path, check: Callable[[Machine, str], None]) -> Machine:
    """A built-in machine, or that of a file. `check` is told where the file names its lattice."""
    if (name := str(machine).lower()) in BUILT_IN:
        geometry, energy, build = BUILT_IN[name]
        lattice = build()
        listed = undulator.channels(lattice) if name == "undulator" else []
        channels = assign_channels(lattice, {}, listed)[0]
        if name == "spear3":
            channels = tuple(map(spear3.with_device, channels))
        scan = EnergyScan(undulator.ENERGIES_GEV if name == "undulator" else ())
        return Machine(name, geometry, energy, lattice, channels, file=name, energy_scan=scan)
    path = Path(machine)
    if not path.is_file():
        raise InputError(
            f"{machine} is neither a machine file nor one of {', '.join(BUILT_IN)}."
            + nearest(str(machine), BUILT_IN)
        )
    if path.suffix.lower() in _LATTICE_SUFFIXES:
        raise InputError(f"{path} is not a machine file. `pbba init {path}` writes one for it.")
    settings = Settings(path)
    top = settings.values[""]
    found = read_lattice(settings.file("lattice"), top["energy_gev"], top.get("sequence"))
    result = _from_file(settings, found)
    with found.notes_in_errors():
        check(result, f"{settings.where('lattice')}: {top['lattice']}")
    return result


def machine_name(machine: str | Path) -> str:
    """Without reading the lattice, where the machine is known."""
    if str(machine).lower() in BUILT_IN:
        return str(machine).lower()
    if Path(machine).is_file() and Path(machine).suffix.lower() not in _LATTICE_SUFFIXES:
        return str(Settings(Path(machine)).values[""]["name"])
    return read_machine(machine, lambda *_: None).name


def with_lattice(machine: Machine, path: Path) -> Machine:
    """Return the machine on the lattice of another file, which must have all its devices."""
    lattice = read_lattice(path, machine.energy_gev).lattice(machine.is_ring, machine.energy_gev)
    used = list(
        dict.fromkeys(channel.element for channel in machine.channels if channel.role != ENERGY)
    )
    coils = {name.removeprefix("skew:") for name in used if name not in lattice.index}
    lattice = with_rf(with_inserts(lattice, coils, "skew:", "skew_quadrupole"), machine.channels)[0]
    if missing := [name for name in used if name not in lattice.index]:
        raise InputError(
            f"{path} lacks {listing(missing, 4)}. The lattice must name the BPMs, magnets and "
            f"correctors as that of {machine.name} does."
        )
    return replace(machine, lattice=lattice)


def separate_skew_coils(
    lattice: Lattice, listed: Sequence[Channel]
) -> tuple[Lattice, list[Channel]]:
    """A skew coil in a magnet that has a supply of another kind too becomes a magnet of its own."""
    roles: dict[str, Channel] = {}
    for channel in (c for c in listed if c.role in ORDERS and c.role != "skew_quadrupole"):
        if (first := roles.setdefault(channel.element, channel)) is not channel:
            raise InputError(
                f"{channel.where}: {channel.element} is a {first.role} too ({first.where}). "
                "Keep the row of the coil to align on."
            )
    coils = [c for c in listed if c.role == "skew_quadrupole" and c.element in roles]
    return _as_inserts(lattice, listed, coils, "skew:", "skew_quadrupole")


def separate_movers(lattice: Lattice, listed: Sequence[Channel]) -> tuple[Lattice, list[Channel]]:
    """Name a mover `mover:NAME` if its magnet is a corrector too, so that each knob has a name."""
    rows = {(channel.element, channel.role) for channel in listed}
    hosts = {
        name for name, _ in rows for both in STEERER_ROLES if {(name, r) for r in both} <= rows
    }
    movers = [c for c in listed if c.role in MOVER_ROLES and c.element in hosts]
    return _as_inserts(lattice, listed, movers, "mover:", "marker")


def _as_inserts(
    lattice: Lattice, listed: Sequence[Channel], chosen: Sequence[Channel], prefix: str, kind: str
) -> tuple[Lattice, list[Channel]]:
    """Move the `chosen` channels to new elements, which are inside their present ones."""
    renamed = {c: replace(c, element=prefix + c.element) for c in chosen}
    lattice = with_inserts(lattice, {c.element for c in chosen}, prefix, kind)
    return lattice, [renamed.get(c, c) for c in listed]


def with_rf(lattice: Lattice, listed: Sequence[Channel]) -> tuple[Lattice, list[Channel]]:
    """The RF frequency becomes a last element without length, so that it is a knob like others."""
    channel = next((channel for channel in listed if channel.role == RF), None)
    if channel is None:
        return lattice, list(listed)
    others = Lattice(element for element in lattice.elements if element.kind != RF)
    name = f"rf:{channel.element}" if channel.element in others.index else channel.element
    renamed = [replace(c, element=name) if c is channel else c for c in listed]
    return Lattice([*others.elements, Element(name, RF)]), renamed


def match_patterns(
    lattice: Lattice, patterns: Mapping[str, Sequence[str]], error: Callable[[str, str], InputError]
) -> dict[str, set[str]]:
    """The elements that each key of [elements] names."""
    named: dict[str, set[str]] = {}
    for key, globs in patterns.items():
        for glob in globs:
            if not (matches := lattice.matching(glob)):
                families = {element.family or element.name for element in lattice.elements}
                raise error(key, f"{glob!r} in {key} matches no element.{nearest(glob, families)}")
            named.setdefault(key, set()).update(matches)
    return named


def shortcomings(machine: Machine) -> list[str]:
    """What a machine lacks for alignment, each with the way out."""
    found = {
        "bpms": ("BPMs", machine.reads.any(axis=1).all()),
        "hcorrectors": ("horizontal correctors", machine.correctors[0]),
        "vcorrectors": ("vertical correctors", machine.correctors[1]),
    }
    magnets = [machine.lattice[name] for name in machine.magnets]
    sextupoles = dict.fromkeys(e.family or e.name for e in magnets if e.kind == "sextupole")
    hint = (
        f" Correctors are often coils in the sextupoles ({listing(sextupoles)})."
        if sextupoles
        else ""
    )
    if not machine.is_ring:
        hint += " Movers serve too: give them rows with the roles mover_x and mover_y."
    return [
        f"It has no {what}: name the elements that serve as such under [elements], "
        f'as in {key} = ["NAME*"].' + hint * (key == "vcorrectors")
        for key, (what, names) in found.items()
        if not names
    ]


def _from_file(settings: Settings, found: Found) -> Machine:
    top = settings.values[""]
    lattice = found.lattice(top["geometry"] == "ring", top["energy_gev"], top.get("format", 1))
    listed = read_channels(settings.file("channels"), lattice) if "channels" in top else []
    lattice, listed = with_rf(*separate_movers(*separate_skew_coils(lattice, listed)))
    named = match_patterns(lattice, settings.values["elements"], settings.error)
    _check_planes(lattice, named, listed)
    channels, unavailable = assign_channels(lattice, named, listed, top.get("format", 1))
    machine = Machine(
        top["name"],
        top["geometry"],
        top["energy_gev"],
        lattice,
        channels,
        unavailable=unavailable,
        file=str(settings.path.resolve()),
        **{section: kind(**settings.values[section]) for section, kind in SECTIONS.items()},
    )
    if problems := shortcomings(machine):
        raise settings.error("lattice", " ".join([f"{top['lattice']} is not enough.", *problems]))
    if max(len(machine.bpms), *map(len, machine.correctors)) > MAX_BPMS:
        raise settings.error("lattice", f"the limit is {MAX_BPMS} BPMs, or correctors per plane.")
    for channel in () if machine.is_ring else machine.with_role(RF):
        raise InputError(f"{channel.where}: a line is not steered by its RF. Remove that row.")
    for channel in machine.with_role(*MOVER_ROLES) if machine.is_ring else ():
        raise InputError(f"{channel.where}: movers steer a line, and not a ring. Remove that row.")
    for channel in machine.with_role(ENERGY) if machine.is_ring else ():
        raise InputError(f"{channel.where}: the energy is set only in a line. Remove that row.")
    if machine.moves.mover_overshoot_um >= machine.limits.max_mover_travel_mm * 1e3:
        raise settings.error(
            "mover_overshoot_um", "mover_overshoot_um uses up max_mover_travel_mm. Make it smaller."
        )
    tune_pvs = machine.beam.tune_pvs
    if tune_pvs and not machine.is_ring:
        raise settings.error("tune_pvs", "a line has no tunes. Remove tune_pvs.")
    if tune_pvs and not len(tune_pvs) == len(set(tune_pvs)) == 2:
        raise settings.error("tune_pvs", "tune_pvs needs two PVs: the x tune, then the y tune.")
    for pv in (*dict(machine.beam.conditions), *tune_pvs, *dict(machine.feedback.must_be)):
        if mistake := misspelling(pv):
            raise InputError(f"{settings.path}: {pv!r} is no name of a PV. {mistake}")
    if machine.beam.min_current and not machine.beam.current_pv:
        raise settings.error("min_current", "min_current needs a current_pv to check. Add it.")
    if min(machine.max_share(1), machine.max_share(2)) <= 0:
        raise settings.error(
            "approach", "overshoot is as large as max_modulation. Make it smaller."
        )
    _check_orbit_correction(machine, settings)
    return machine


def _check_orbit_correction(machine: Machine, settings: Settings) -> None:
    key = "singular_values"
    if len(settings.values["orbit_correction"]) > 1:
        raise settings.error(key, f"give kick_penalty_m_per_rad or {key}, not both.")
    for plane, count, names in zip(
        PLANES, machine.orbit_correction.singular_values, machine.correctors
    ):
        if count > len(names):
            raise settings.error(
                key, f"{key} is {count} in {plane}, which has only {len(names)} correctors."
            )


def _check_planes(
    lattice: Lattice, named: Mapping[str, set[str]], listed: Sequence[Channel]
) -> None:
    present = {(channel.element, channel.role) for channel in listed}
    for channel in listed:
        in_use = channel.role in BPM_ROLES and channel.element not in named.get("disabled", ())
        for role in planes_read(lattice, channel.element, named) if in_use else ():
            if (channel.element, role) not in present:
                raise InputError(
                    f"{channel.where}: {channel.element} has no {role} row with a PV. Add it, or "
                    "list the BPM under [elements] as disabled, or in hmonitors or vmonitors."
                )
