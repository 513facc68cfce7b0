// The explorer of a report. explorer.py writes its data. Text reaches the page only as text nodes.
"use strict";

const unpack = (text) => new Float64Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const data = JSON.parse(document.getElementById("data").textContent, (_, v) =>
  typeof v?.f8 === "string" ? unpack(v.f8) : v,
);
const count = data.numbers.length;
const whole = padded(data.starts[0], data.ends[count - 1], 0.01);
const LEFT = 76, RIGHT = 14, TOP = 6, BOTTOM = 22;
const LETTER = 7.2; // pixels, at most, for a digit of a label
const view = { range: whole, row: data.first, variable: 0, log: true };

function element(name, attributes = {}, ...children) {
  const drawn = ["svg", "path", "rect", "line", "text"].includes(name);
  const made = drawn ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") made.addEventListener(key, value);
    else made.setAttribute(key, value);
  }
  made.append(...children);
  return made;
}

function written(value, digits = 6) {
  if (Number.isNaN(value)) return "–";
  const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
  return size && (size < 1e-4 || size >= 1e12) ? rounded.toExponential() : String(rounded);
}

function padded(low, high, share) {
  const size = Math.max(Math.abs(low), Math.abs(high));
  const room = high > low ? Math.max((high - low) * share, size * 1e-14) : size * 0.05 || 1;
  return [low - room, high + room];
}

// Round values in [low, high], each with the shortest label that tells it from its neighbours.
function ticks(low, high, most, least = 0) {
  const rough = (high - low) / most, power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, [1, 2, 5, 10].map((m) => m * power).find((s) => s >= rough));
  const size = Math.max(Math.abs(low), Math.abs(high));
  const digits = Math.min(17, Math.max(1, Math.ceil(Math.log10(size / step)) + 1)) || 1;
  const values = Array.from({ length: most + 1 }, (_, k) => (Math.ceil(low / step) + k) * step);
  return values.filter((v) => v <= high).map((v) => [v, written(v, digits).replace("e+", "e")]);
}

// The last row whose value is at most `value`, or the first.
function rowOf(rising, value) {
  let low = 0, high = rising.length - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (rising[middle] <= value) low = middle;
    else high = middle - 1;
  }
  return low;
}

// The part of a series in the range, as [t, y] with null between strokes. Segments are cut at its ends.
function visible(series, [from, to]) {
  const t = data.grids[series.grid], y = series.values, points = [];
  for (let i = 0; i < t.length; i++) {
    if (Number.isNaN(t[i] + y[i])) {
      if (points.at(-1)) points.push(null);
      continue;
    }
    for (const end of series.dots ? [] : [from, to]) {
      if (t[i - 1] < end && end < t[i] && !Number.isNaN(y[i - 1])) {
        points.push([end, y[i - 1] + ((y[i] - y[i - 1]) * (end - t[i - 1])) / (t[i] - t[i - 1])]);
      }
    }
    if (from <= t[i] && t[i] <= to) points.push([t[i], y[i]]);
  }
  return points;
}

// The value at a held point of the series near `time`, or exactly there on a straight stroke.
function reading(series, time) {
  const t = data.grids[series.grid], y = series.values;
  let best = -1;
  for (let i = 0; i < t.length; i++) {
    if (series.straight && t[i] <= time && time < t[i + 1]) {
      return [time, y[i] + ((y[i + 1] - y[i]) * (time - t[i])) / (t[i + 1] - t[i])];
    }
    if (!Number.isNaN(t[i]) && (best < 0 || Math.abs(t[i] - time) < Math.abs(t[best] - time))) best = i;
  }
  return best < 0 ? [NaN, NaN] : [t[best], y[best]];
}

function extent(chart, strokes, log) {
  let low = Infinity, high = -Infinity;
  for (const point of strokes.flat()) {
    if (point && !(log && point[1] <= 0)) [low, high] = [Math.min(low, point[1]), Math.max(high, point[1])];
  }
  if (low > high) return [0, 1];
  if (!log) return padded(low, high, 0.06);
  // V passes through zero, so the scale stops a few decades under its level.
  if (chart.level) low = Math.max(Math.min(low, chart.level.value), Math.min(high, chart.level.value) * 1e-5);
  return padded(Math.log10(low), Math.log10(high), 0.04);
}

function pathOf(points, x, y, dots) {
  let text = "", pen = "M", last = "";
  for (const point of points) {
    const place = point && `${x(point[0]).toFixed(1)} ${y(point[1]).toFixed(1)}`;
    if (!point) pen = "M";
    else if (pen === "M" || place !== last) {
      text += pen === "M" || dots ? `M${place}h0` : `L${place}`;
      [pen, last] = ["L", place];
    }
  }
  return text;
}

function drawChart(chart, range, width, height, overview) {
  const log = Boolean(chart.log) && (overview || view.log);
  const strokes = chart.series.map((series) => visible(series, range));
  const [low, high] = extent(chart, strokes, log), right = width - RIGHT, floor = height - BOTTOM;
  const x = (t) => LEFT + ((t - range[0]) / (range[1] - range[0])) * (right - LEFT);
  const level = (v) => Math.min(floor, Math.max(TOP, floor - ((v - low) / (high - low)) * (floor - TOP)));
  const y = (v) => level(log ? Math.log10(Math.max(v, 1e-320)) : v);
  const svg = element("svg", { class: "chart", height, role: "img", "aria-label": `${chart.label} against t` });
  const band = (from, to, fill) => {
    const a = Math.max(LEFT, x(from)), b = Math.min(right, x(to));
    if (b >= a) svg.append(element("rect", { x: a, y: TOP, width: Math.max(b - a, 1.5), height: floor - TOP, fill }));
  };
  const rule = (x1, y1, x2, y2, look) => svg.append(element("line", { x1, y1, x2, y2, stroke: "#e4e4e4", ...look }));
  if (overview) band(...view.range, "#ececec");
  for (const row of data.flagged) band(data.starts[row], data.ends[row], "#fbeade");
  if (!data.flagged.includes(view.row)) band(data.starts[view.row], data.ends[view.row], "#56b4e922");
  for (const t of [data.starts[view.row], data.ends[view.row]]) {
    if (range[0] <= t && t <= range[1]) rule(x(t), TOP, x(t), floor, { stroke: "#56b4e9" });
  }
  const crowded = ticks(...range, 4).some(([, label]) => label.length > 9);
  for (const [t, label] of ticks(...range, Math.ceil((right - LEFT) / (crowded ? 170 : 80)))) {
    rule(x(t), TOP, x(t), floor);
    // A label that the edge would cut is moved inwards, since what was left would read as another number.
    const middle = Math.min(x(t), width - (label.length * LETTER) / 2);
    svg.append(element("text", { x: middle, y: height - 7, "text-anchor": "middle" }, label));
  }
  for (const [v, label] of ticks(low, high, overview ? 3 : 6, log && high - low > 1.5 ? 1 : 0)) {
    rule(LEFT, level(v), right, level(v));
    const text = !log ? label : Number.isInteger(v) ? `1e${v}` : written(10 ** v, 3);
    svg.append(element("text", { x: LEFT - 6, y: level(v) + 4, "text-anchor": "end" }, text));
  }
  if (chart.level && TOP < y(chart.level.value) && y(chart.level.value) < floor) {
    const at = y(chart.level.value);
    rule(LEFT, at, right, at, { stroke: "#1a1a1a", "stroke-dasharray": "8 3 2 3" });
    svg.append(element("text", { x: right + 3, y: at + 4 }, chart.level.name));
  }
  chart.series.forEach((series, k) => {
    const d = pathOf(strokes[k], x, y, series.dots);
    svg.append(element("path", { d, fill: "none", "data-name": series.name, ...pen(series, overview ? 1 : 1.7) }));
  });
  listen(svg, (pixel) => range[0] + ((pixel - LEFT) / (right - LEFT)) * (range[1] - range[0]), floor, overview);
  return svg;
}

function pen(series, width) {
  const look = { stroke: series.colour, "stroke-width": series.dots ? 5 : width };
  return series.dash ? { ...look, "stroke-dasharray": series.dash } : { ...look, "stroke-linecap": "round" };
}

// A click chooses an interval, a drag zooms to a range, and the pointer reads the curves.
function listen(svg, timeAt, floor, overview) {
  const pixel = (event) => event.clientX - svg.getBoundingClientRect().left;
  const brush = element("rect", { y: TOP, height: floor - TOP, width: 0, fill: "#0002" });
  let start = null;
  svg.append(brush);
  svg.addEventListener("pointerdown", (event) => {
    start = pixel(event);
    svg.setPointerCapture(event.pointerId);
  });
  svg.addEventListener("pointermove", (event) => {
    const from = start ?? pixel(event);
    brush.setAttribute("x", Math.min(from, pixel(event)));
    brush.setAttribute("width", Math.max(1, Math.abs(pixel(event) - from)));
    if (!overview) readAt(timeAt(pixel(event)));
  });
  svg.addEventListener("pointerleave", () => brush.setAttribute("width", 0));
  svg.addEventListener("pointerup", (event) => {
    if (start === null) return;
    const [from, to] = [start, pixel(event)].sort((a, b) => a - b);
    if (to - from < 5) choose(rowOf(data.starts, timeAt(to)));
    else show({ range: padded(timeAt(from), timeAt(to), 0) });
    readAt(timeAt(to)); // a finger cannot point without tapping
  });
}

let readers = [];

function readAt(time) {
  for (const [series, output] of readers) {
    const [t, value] = reading(series, time), span = view.range[1] - view.range[0];
    const digits = Math.min(17, 4 + Math.max(0, Math.ceil(Math.log10(Math.abs(t) / span))) || 4);
    output.textContent = ` = ${written(value, 6)} at t = ${written(t, digits)}`;
  }
}

function legendOf(chart) {
  const entries = chart.series.map((series) => {
    const output = element("output");
    if (!series.silent) readers.push([series, output]);
    const sample = element("line", { x1: series.dots ? 20 : 2, y1: 5, x2: 20, y2: 5, ...pen(series, 2) });
    const own = series.name === chart.label || series.silent || chart.variable === null;
    const name = own ? series.name : `${series.name} ${chart.label}`;
    return element("span", {}, element("svg", { width: 23, height: 10 }, sample), name, output);
  });
  return element("div", { class: "legend" }, ...entries);
}

function numbersOf(row) {
  const line = (label, ...cells) => element("tr", {}, element("th", {}, label), ...cells);
  // Pointing at a number shows all its digits.
  const cell = (value, digits) => element("td", { title: written(value, 17) }, written(value, digits));
  const size = data.variables.length;
  // The two ends get as many digits as it takes to tell them apart.
  const length = data.ends[row] - data.starts[row];
  const needed = length ? 3 + Math.ceil(Math.log10(Math.abs(data.ends[row]) / length)) : 6;
  const facts = data.facts.map(({ label, values, words }) => {
    const digits = label.endsWith(" t") ? Math.min(15, Math.max(6, needed)) : 6;
    return line(label, words ? element("td", {}, words[values[row]]) : cell(values[row], digits));
  });
  const header = element("tr", {}, ...["", ...data.states.map((s) => s.label)].map((s) => element("th", {}, s)));
  const states = data.variables.map((name, k) => line(name, ...data.states.map((s) => cell(s.values[row * size + k]))));
  return [
    element("h3", {}, `${data.noun} ${data.index} = ${data.numbers[row]}`),
    element("table", { id: "facts" }, ...facts),
    element("table", { id: "states" }, header, ...states),
  ];
}

function choose(row, notice = "") {
  row = Math.min(count - 1, Math.max(0, row));
  const [from, to] = [data.starts[row], data.ends[row]];
  const room = to > from ? (to - from) * 0.06 : (whole[1] - whole[0]) / data.total / 4;
  show({ row, range: padded(from - room, to + room, 0), log: false }, notice);
}

function chooseNumber(text) {
  const number = Number(text), row = rowOf(data.numbers, number);
  if (text === "") return;
  const lacking = `This report has no ${data.noun} ${text}, and shows ${data.numbers[row]} instead.`;
  choose(row, data.numbers[row] === number ? "" : lacking);
}

function show(changes, notice = "") {
  Object.assign(view, changes);
  const states = data.charts.filter((chart) => chart.variable !== null);
  const others = data.charts.filter((chart) => chart.variable === null);
  const shown = [...states.slice(view.variable, view.variable + (others.length ? 1 : 3)), ...others];
  const width = parts.charts.clientWidth;
  readers = [];
  parts.charts.replaceChildren(
    element("div", { class: "legend" }, `${(others[0] ?? shown[0]).label} over the whole run`),
    drawChart(others[0] ?? shown[0], whole, width, 100, true),
    ...shown.flatMap((chart) => [legendOf(chart), drawChart(chart, view.range, width, shown.length > 1 ? 190 : 300)]),
  );
  parts.numbers.replaceChildren(...numbersOf(view.row));
  [parts.number.value, parts.log.checked, parts.notice.textContent] = [data.numbers[view.row], view.log, notice];
}

function controls() {
  const button = (label, click) => element("button", { type: "button", click }, label);
  const options = data.variables.map((name) => element("option", {}, name));
  const variable = element("select", { change: (e) => show({ variable: e.target.selectedIndex }) }, ...options);
  const violation = () => choose(data.flagged.find((row) => row > view.row) ?? data.flagged[0]);
  const optional = [
    [data.flagged.length, button("next violation", violation)],
    [options.length > 1, element("label", {}, "variable ", variable)],
    [data.charts.some((chart) => chart.log), element("label", {}, parts.log, " V on a log scale")],
  ];
  return element(
    "div",
    { class: "controls" },
    element("label", {}, `${data.noun} ${data.index} = `, parts.number),
    button("zoom to it", () => choose(view.row)),
    button("previous", () => choose(view.row - 1)),
    button("next", () => choose(view.row + 1)),
    button("whole run", () => show({ range: whole, log: true })),
    ...optional.filter(([wanted]) => wanted).map(([, control]) => control),
  );
}

function hint() {
  const some = (held, all, noun) =>
    held < all ? ` This report holds ${held} of ${all} ${noun}s; the CSV file has them all.` : "";
  const use = `Click on a chart to zoom into that ${data.noun}, drag to zoom to a range, and point or tap to read values.`;
  return use + some(count, data.total, data.noun) + some(data.variables.length, data.allVariables, "variable");
}

const parts = {
  number: element("input", { type: "number", id: "number", change: (e) => chooseNumber(e.target.value) }),
  log: element("input", { type: "checkbox", change: (e) => show({ log: e.target.checked }) }),
  notice: element("p", { id: "notice", role: "status" }),
  charts: element("div", { class: "charts" }),
  numbers: element("div", { class: "numbers", id: "numbers" }),
};
document.getElementById("explorer").append(
  element("p", { class: "hint" }, hint()),
  controls(),
  parts.notice,
  element("div", { class: "panes" }, parts.charts, parts.numbers),
);
window.addEventListener("resize", () => show({}));
show({});
