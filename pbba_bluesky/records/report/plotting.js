// Plots that a page draws itself, because the reader chooses what they show. They look like those
// of charts.py.
const MARGIN = { left: 66, right: 40, top: 24, bottom: 40 };

function drawn(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Return the range that holds these numbers, with a margin of at least `least`.
function rangeOf(numbers, least) {
  const [low, high] = [Math.min(...numbers), Math.max(...numbers)];
  const margin = Math.max(0.06 * (high - low), least);
  return [low - margin, high + margin];
}

function roundStep(span, count) {
  const decade = 10 ** Math.floor(Math.log10(span / count));
  return decade * [1, 2, 5, 10].find((factor) => span / (decade * factor) <= count);
}

function multiples([low, high], step) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

function numberAxis(label, range) {
  const ticks = multiples(range, roundStep(range[1] - range[0], 5));
  return { label, range, ticks: ticks.map((tick) => [tick, String(+tick.toPrecision(10))]) };
}

// Return an axis over Unix times, with ticks on whole months, days or minutes.
function timeAxis(range) {
  const [span, day] = [range[1] - range[0], 86400];
  const text = (time, from, to) => new Date(1000 * time).toISOString().replace("T", " ").slice(from, to);
  if (span > 100 * day) {
    const months = range.map((time) => 12 * (text(time, 0, 4) - 1970) + +text(time, 5, 7));
    const step = [1, 2, 3, 6, 12, 24, 60, 120, 600].find((size) => span / (30 * day * size) <= 5);
    const ticks = multiples([months[0], months[1] - 1], step).map((month) => Date.UTC(1970, month) / 1000);
    return { label: "date (UTC)", range, ticks: ticks.map((tick) => [tick, text(tick, 0, 7)]) };
  }
  const steps = [60, 300, 900, 3600, 10800, 21600, 43200, day, 2 * day, 7 * day, 14 * day, 28 * day];
  const step = steps.find((size) => span / size <= 4);
  const [from, to] = step < day ? [5, 16] : [0, 10];
  return { label: "date (UTC)", range, ticks: multiples(range, step).map((tick) => [tick, text(tick, from, to)]) };
}

// Return a panel. Each point has x, y, a `tip` and a CSS class as `kind`; and may have an `error`,
// a `label` to print, and the name of a `bpm`.
function panel({ width, height, title, across, up, points, isJoined }) {
  const { left, top } = MARGIN;
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const scale = ([low, high], start, end) => (value) => +(start + ((value - low) / (high - low)) * (end - start)).toFixed(1);
  const [toX, toY] = [scale(across.range, left, right), scale(up.range, bottom, top)];
  const figure = drawn("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title });
  for (const [tick, text] of across.ticks) {
    figure.append(drawn("path", { class: "grid", d: `M${toX(tick)} ${top}V${bottom}` }));
    figure.append(drawn("text", { x: toX(tick), y: bottom + 15 }, text));
  }
  for (const [tick, text] of up.ticks) {
    figure.append(drawn("path", { class: "grid", d: `M${left} ${toY(tick)}H${right}` }));
    figure.append(drawn("text", { class: "end", x: left - 5, y: toY(tick) + 4 }, text));
  }
  if (isJoined) {
    figure.append(drawn("polyline", { class: "guide", points: points.map(({ x, y }) => [toX(x), toY(y)]).join(" ") }));
  }
  const marks = drawn("g", { class: "marks" });
  const labels = [];
  for (const point of points) {
    const [x, y] = [toX(point.x), toY(point.y)];
    if (point.error) {
      marks.append(drawn("path", { class: point.kind, d: `M${x} ${toY(point.y - point.error)}V${toY(point.y + point.error)}` }));
    }
    const dot = drawn("circle", { class: point.kind, cx: x, cy: y, r: points.length < 130 ? 3 : 2, "data-tip": point.tip });
    if (point.bpm) dot.dataset.bpm = point.bpm;
    marks.append(dot);
    if (point.label && labels.every(([a, b]) => Math.abs(x - a) > 150 || Math.abs(y - b) > 14)) {
      const isRight = x > (left + right) / 2;
      labels.push([x, y]);
      figure.append(drawn("text", { class: isRight ? "end" : "start", x: x + (isRight ? -6 : 6), y: y + 4 }, point.label));
    }
  }
  figure.append(
    marks,
    drawn("path", { class: "frame", d: `M${left} ${top}V${bottom}H${right}` }),
    drawn("text", { x: (left + right) / 2, y: height - 8 }, across.label),
    drawn("text", { class: "title", x: (left + right) / 2, y: top - 8 }, title),
    drawn("text", { transform: `translate(14,${(top + bottom) / 2}) rotate(-90)` }, up.label),
  );
  return figure;
}
