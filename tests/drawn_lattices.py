"""Lattices drawn by Hypothesis, and the many ways in which each format can spell them."""

import json
import math

from hypothesis import strategies as st

from pbba_bluesky.machines.lattice import Element

ENERGY_GEV = 2.0
RIGIDITY = ENERGY_GEV * 3.33564095


def sizes(low, high):
    return st.integers(round(low * 1000), round(high * 1000)).filter(bool).map(lambda n: n / 1000)


def elements(name):
    length = sizes(0.1, 1)
    bend = {"angle": sizes(-0.2, 0.2), "k1": sizes(-0.1, 0.1), "e1": sizes(-0.1, 0.1)}
    kinds = {
        "drift": {},
        "quadrupole": {"k1": sizes(-1, 1)},
        "sextupole": {"k2": sizes(-9, 9)},
        "dipole": bend | {"e2": sizes(-0.1, 0.1)},
    }
    return st.one_of(
        *(st.builds(Element, st.just(name), st.just(k), length, **own) for k, own in kinds.items())
    )


half_cells = st.integers(2, 5).flatmap(lambda n: st.tuples(*(elements(f"e{i}") for i in range(n))))


def whole(half, swaps_faces=True):
    """Two cells, each of the half and its mirror image. MAD only reverses the order."""
    mirrored = [Element(**vars(e) | {"e1": e.e2, "e2": e.e1}) for e in reversed(half)]
    return [*half, *(mirrored if swaps_faces else reversed(half))] * 2


def as_rbend(e):
    half = e.angle / 2
    return {"l": e.length * math.sin(half) / half, "e1": e.e1 - half, "e2": e.e2 - half}


def attributes(e):
    values = {"l": e.length, "angle": e.angle, "k1": e.k1, "k2": e.k2, "e1": e.e1, "e2": e.e2}
    return {key: value for key, value in values.items() if value}


def mad8(half, random):
    lines = []

    def number(value):
        spelling = random.randrange(4)
        if spelling == 0:
            lines.append(f"v{len(lines)} {random.choice(['=', ':='])} {value / 2!r}")
            return f"2*v{len(lines) - 1}"
        return [f"({value!r}+1)-1", f"{value:.17e}".replace("e", "d"), repr(value)][spelling - 1]

    for e in half:
        keyword, values = {"dipole": "sbend"}.get(e.kind, e.kind), attributes(e)
        if e.angle and random.random() < 0.5:
            keyword, values = "rbend", values | as_rbend(e)
        texts = [f"{key} = {number(value)}" for key, value in values.items()]
        texts.append(random.choice(['type="a, b"', "type='c; d! e'", "type=plain"]))
        random.shuffle(texts)
        keyword = keyword[: random.randint(4, 10)]
        between = random.choice([", ", ", & ! more\n  "])
        lines.append(f"{e.name}: {keyword}, {between.join(texts)}")
    names = [e.name for e in half]
    if random.random() < 0.5:
        lines.append(f"half: line=({', '.join(names)})")
    else:  # a sequence, whose last member is installed by an edit
        share = random.choice([0, 0.5, 1])
        ends = [sum(e.length for e in half[: n + 1]) for n in range(len(half))]
        places = [s - (1 - share) * e.length for s, e in zip(ends, half)]
        refer = {0: "entry", 0.5: "centre", 1: "exit"}[share]
        lines.append(f"half: sequence, refer={refer}, l={ends[-1]!r}")
        lines += [f"p{name}: {name}, at={s!r}" for name, s in zip(names[:-1], places)]
        lines += ["endsequence", "seqedit, sequence=half"]
        step = places[-1] - places[0]
        lines += [f"install, element=last, class={names[-1]}, at={step!r}, from=pe0", "endedit"]
    line = random.choice(["(2*(half, -half))", "(half, -half, -(half, -half))"])
    lines += [f"ring: line={line}", "other: line=(e0)", "use, period=ring"]
    text = "".join(f"{line}\n" for line in lines)
    return text.upper() if random.random() < 0.5 else text


def elegant(half, random):
    lines = []

    def number(value):
        spelling = random.randrange(3)
        if spelling == 0:
            name = f"v{len(lines)}"
            lines.extend([f"% {value!r} chs sto {name}", f"% 7 sto {name.upper()}"])
            return f'"{name} chs"'
        return [f'"{value / 4!r} 16 sqrt * 100 log * 2 /"', repr(value)][spelling - 1]

    for e in half:
        values = attributes(e)
        keyword = random.choice(
            {
                "drift": ["drif", "edrift", "csrdrift"],
                "quadrupole": ["quad", "kquad", "quadrupole"],
                "sextupole": ["sext", "ksext"],
                "dipole": ["sben", "csbend", "rben"],
            }[e.kind]
        )
        if keyword == "rben":
            values |= as_rbend(e)
        elif keyword == "kquad":
            values |= {"bore": 0.03, "b": values.pop("k1") * 0.03 * RIGIDITY}
        elif keyword == "csbend":
            values |= {"use_bn": 1, "b1": values["k1"] * e.length / e.angle, "k1": 5}
        elif keyword in ("quad", "sext"):
            key = "k1" if e.k1 else "k2"
            values |= {"fse": 0.25, key: values[key] / 1.25}
        texts = [f"{key.upper()}={number(value)}" for key, value in values.items()]
        between = random.choice([", ", ", &\n  "])
        name = random.choice([e.name, f'"{e.name.upper()}"'])
        lines.append(f"{name}: {keyword}, {between.join(texts)}")
    lines += [f"half: line=({', '.join(e.name for e in half)})", "cell: line=(half, -half)"]
    return "\n".join([*lines, "w: watch", "ring: line=(w, 2*cell)"])


def tracy(half, random):
    lines = ["define lattice", f"Energy = {ENERGY_GEV}", "{ a comment; } n = 4"]
    for e in half:
        keyword = {"dipole": "Bending"}.get(e.kind, e.kind)
        values = {"L": e.length, "K": e.k1 or e.k2 / 2}
        values |= {"T": math.degrees(e.angle), "T1": math.degrees(e.e1), "T2": math.degrees(e.e2)}
        texts = [f"{key} = {value!r}" for key, value in values.items() if value]
        if e.kind in ("quadrupole", "sextupole") and random.random() < 0.5:
            keyword, texts[1] = "Multipole", f"HOM = ({3 if e.k2 else 2}, {values['K']!r}, 0)"
        texts += ["N = n", "Method = 4"] * (e.kind != "drift")
        lines.append(f"{e.name}: {keyword}, " + random.choice([", ", ",\n "]).join(texts))
    lines.append(f"half: {', '.join(e.name for e in half)}")
    cell = f"half, {random.choice(['inv(half)', '-half'])}"
    endings = [
        [f"ring: {cell}", "cell: ring, symmetry = 2"],
        [f"c: {cell}", "ring: 2*c", "cell: ring, symmetry = 1"],
    ]
    return ";\n".join([*lines, *random.choice(endings), "end;"])


def xsuite(half, random):
    table = {}
    for number, e in enumerate(whole(half)):
        own = {"__class__": {"dipole": "Bend"}.get(e.kind, e.kind.title()), "length": e.length}
        own |= {"k1": e.k1, "k2": e.k2} if e.kind != "drift" else {}
        if e.angle:
            own |= random.choice([{"angle": e.angle}, {"h": e.angle / e.length}])
            own |= {"edge_entry_angle": e.e1, "edge_exit_angle": e.e2}
        elif e.kind != "drift" and random.random() < 0.5:
            fields = [0, own.pop("k1") * e.length, own.pop("k2") * e.length]
            own |= {"__class__": "Multipole", "isthick": True, "knl": fields}
        table[f"{e.name}_{number}"] = own
    line = {"element_names": list(table), "elements": random.choice([table, list(table.values())])}
    return json.dumps(random.choice([line, {"line": line}]))


def table(half, random):
    mark, point = random.choice([(",", "."), ("\t", "."), (";", ",")])
    rows = [["name", "kind", "length_m", "k1_per_m2", "k2_per_m3", "angle_rad", "e1_rad", "e2_rad"]]
    for number, e in enumerate(whole(half)):
        numbers = (
            f"{v:.6f}".replace(".", point) for v in (e.length, e.k1, e.k2, e.angle, e.e1, e.e2)
        )
        rows.append([f"{e.name}_{number}", e.kind, *numbers])
    return "\n".join(map(mark.join, rows))


WRITERS = {
    "MAD8": mad8,
    "Elegant": elegant,
    "Tracy": tracy,
    "Xsuite": xsuite,
    "an element table": table,
}
