const element = (id) => document.getElementById(id);
const stored = JSON.parse(element("history").textContent);
const PLANES = ["x", "y"];
const [MOST_FOLLOWED, FOLLOWED_OF_MANY, MOST_LABELS] = [16, 4, 5];

const runs = stored.runs.map((run) => {
  const date = new Date(1000 * run.time).toISOString().slice(0, 16).replace("T", " ");
  return { ...run, date, day: date.slice(0, 10) };
});
const bpms = stored.bpms.map((name, place) => ({
  name,
  values: stored.values[place].map(([run, magnet, x, y, xError, yError, shift]) => (
    { run: runs[run], magnet: stored.magnets[magnet], x, y, errors: { x: xError, y: yError }, shift }
  )),
}));

const fixed = (number) => (number === null ? "" : number.toFixed(1).replace(/^-(0\.0)$/, "$1"));

// Return how a plane's offset has moved. One measurement has no range, and no change.
function movement(values, plane) {
  const known = values.filter((value) => value[plane] !== null);
  const offsets = known.map((value) => value[plane]);
  const latest = offsets.at(-1) ?? null;
  if (known.length < 2) return { range: null, change: null, latest, hasMoved: false };
  // Two runs differ at `disagrees` combined error bars. More runs get wider bars, so that noise
  // alone passes for a move no more often.
  const bars = Math.sqrt(stored.disagrees ** 2 / 2 + 2 * Math.log(known.length / 2));
  const ends = (sign) => known.map((value) => value[plane] + sign * bars * value.errors[plane]);
  return {
    range: Math.max(...offsets) - Math.min(...offsets),
    change: latest - offsets[0],
    latest,
    hasMoved: Math.max(...ends(-1)) > Math.min(...ends(1)),
  };
}

// Return the chosen BPMs, each with its values within the chosen dates.
function choice() {
  const [from, to] = [element("from").value, element("to").value || "9999"];
  const sector = stored.sectors[element("sector").value];
  const typed = element("bpm").value.trim().toLowerCase();
  const named = bpms.filter((bpm) => bpm.name.toLowerCase() === typed);
  const fits = (bpm) => bpm.name.toLowerCase().includes(typed) && (!sector || sector.includes(bpm.name));
  return (named.length ? named : bpms.filter(fits))
    .map(({ name, values }) => ({ name, values: values.filter(({ run }) => from <= run.day && run.day <= to) }))
    .filter(({ values }) => values.length)
    .map((bpm) => {
      const [x, y] = PLANES.map((plane) => movement(bpm.values, plane));
      const ranges = [x, y].filter((plane) => plane.hasMoved).map((plane) => plane.range);
      return { ...bpm, x, y, moved: Math.max(0, ...ranges), range: Math.max(x.range ?? -1, y.range ?? -1) };
    });
}

function fillTable(id, rows) {
  const headings = [...element(id).tHead.rows[0].cells];
  element(id).tBodies[0].replaceChildren();
  for (const cells of rows) {
    const row = element(id).tBodies[0].insertRow();
    cells.forEach((content, column) => {
      Object.assign(row.insertCell(), { className: headings[column].className }).append(content);
    });
  }
  for (const heading of headings) heading.ariaSort = null;
}

function showOverview(chosen, ranked) {
  const labelled = ranked.slice(0, MOST_LABELS).filter((bpm) => bpm.moved);
  const points = ranked.flatMap((bpm) => PLANES.filter((plane) => bpm[plane].range !== null).map((plane) => ({
    x: chosen.indexOf(bpm),
    y: bpm[plane].range,
    kind: bpm[plane].hasMoved ? plane : "within",
    tip: `${bpm.name}: ${plane} has ranged over ${fixed(bpm[plane].range)} µm`,
    label: labelled.includes(bpm) && bpm[plane].range === bpm.moved ? bpm.name : "",
    bpm: bpm.name,
  })));
  if (!points.length) return element("overview").replaceChildren("None of these BPMs was measured twice.");
  const ticks = multiples([0, chosen.length - 1], Math.ceil(chosen.length / 7)).map((place) => [place, chosen[place].name]);
  const across = { label: "BPM, in the order of the lattice", range: rangeOf([0, chosen.length - 1], 0.5), ticks };
  const up = numberAxis("range (µm)", [0, rangeOf([0, ...points.map((point) => point.y)], 0.5)[1]]);
  element("overview").replaceChildren(panel({ width: 960, height: 210, title: "", across, up, points }));
}

function showRanking(ranked) {
  fillTable("ranking", ranked.map((bpm) => {
    const button = Object.assign(document.createElement("button"), { className: "link", textContent: bpm.name });
    button.dataset.bpm = bpm.name;
    const numbers = PLANES.flatMap((plane) => [bpm[plane].range, bpm[plane].change, bpm[plane].latest]);
    const moved = PLANES.filter((plane) => bpm[plane].hasMoved).join(" and ");
    return [button, ...numbers.map(fixed), bpm.values.length, moved && `in ${moved}`];
  }));
}

function trend(bpm, plane, across) {
  const points = bpm.values.filter((value) => value[plane] !== null).map((value) => ({
    x: value.run.time,
    y: value[plane],
    error: value.errors[plane],
    kind: plane,
    tip: `${bpm.name}, ${value.run.date}: ${fixed(value[plane])} ± ${fixed(value.errors[plane])} µm\n${value.run.comment}`.trim(),
  }));
  if (!points.length) return document.createElement("span");
  const up = numberAxis(`${plane} offset (µm)`, rangeOf(points.flatMap(({ y, error }) => [y - error, y + error]), 1));
  return panel({ width: 480, height: 190, title: `${bpm.name}, ${plane}`, across, up, points, isJoined: true });
}

function showFollowed(followed) {
  const values = followed.flatMap((bpm) => bpm.values.map((value) => ({ ...value, bpm: bpm.name })));
  const across = values.length && timeAxis(rangeOf(values.map((value) => value.run.time), 60));
  element("trends").replaceChildren(...followed.flatMap((bpm) => PLANES.map((plane) => trend(bpm, plane, across))));
  values.sort((a, b) => b.run.time - a.run.time);
  fillTable("values", values.map(({ run, bpm, magnet, x, y, errors, shift }) => [
    run.date, bpm, magnet, ...[x, errors.x, y, errors.y, shift || null].map(fixed), run.uid.slice(0, 8),
    [run.comment, run.remark].filter(Boolean).join(" – "),
  ]));
}

function show() {
  const chosen = choice();
  const ranked = [...chosen].sort((a, b) => b.moved - a.moved || b.range - a.range);
  const days = [...new Set(chosen.flatMap((bpm) => bpm.values.map((value) => value.run)))].map((run) => run.day).sort();
  element("chosen").textContent = chosen.length
    ? `${chosen.length} of ${bpms.length} BPMs, in ${days.length} of ${runs.length} runs, from ${days[0]} to ${days.at(-1)}. `
      + `Moved by more than the error bars explain: ${chosen.filter((bpm) => bpm.moved).length}.`
    : "No value fits this choice.";
  const areFew = chosen.length <= MOST_FOLLOWED;
  element("followed").textContent = areFew
    ? "Each panel has its own scale. Point at a dot for its run's date, value and comment."
    : `These are the ${FOLLOWED_OF_MANY} that move most, each on its own scale. For others, pick a sector or a BPM.`;
  element("moving").hidden = chosen.length < 2;
  showOverview(chosen, ranked);
  showRanking(ranked);
  showFollowed(areFew ? chosen : ranked.slice(0, FOLLOWED_OF_MANY));
}

const form = document.querySelector("form");
form.addEventListener("input", (event) => {
  if (event.target.id === "sector") element("bpm").value = "";
  show();
});
form.addEventListener("reset", () => setTimeout(show));
form.addEventListener("submit", (event) => event.preventDefault());
document.addEventListener("click", (event) => {
  const name = (markAt(event) ?? event.target).dataset.bpm;
  if (!name) return;
  element("bpm").value = name;
  show();
});
show();
