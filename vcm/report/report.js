"use strict";
const LEFT = 56, RIGHT = 16, TOP = 14, BOTTOM = 48;

function add(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));

function linearTicks(low, high) {
  const rough = (high - low) / 7, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const ticks = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) ticks.push(count * step);
  return ticks;
}

function logTicks(low, high, length) {
  const ticks = [], factors = length / Math.log10(high / low) > 130 ? [1, 2, 5] : [1];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
    ticks.push(...factors.map((factor) => factor * 10 ** power).filter((tick) => tick >= low && tick <= high));
  }
  return ticks.length > 1 ? ticks : linearTicks(low, high);
}

function axis(values, logarithmic, from, to) {
  const forward = logarithmic ? Math.log : (value) => value, back = logarithmic ? Math.exp : (value) => value;
  const least = forward(Math.min(...values)), most = forward(Math.max(...values));
  const margin = (most - least || 1) * 0.04, low = least - margin, high = most + margin;
  return {
    place: (value) => from + ((forward(value) - low) / (high - low)) * (to - from),
    ticks: (logarithmic ? logTicks : linearTicks)(back(low), back(high), Math.abs(to - from)),
  };
}

function draw(svg, readout, chart, state) {
  // Drawn at the size that it is shown at, so that its text stays legible on a phone.
  const WIDTH = svg.parentNode.clientWidth || 900, HEIGHT = Math.max(320, WIDTH / 2);
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  svg.replaceChildren();
  const shown = chart.series.filter((series) => !state.hidden.has(series.label));
  const marks = shown.flatMap((series) => [...series.front, ...series.behind]);
  if (!marks.length) return;
  const levels = marks.map((mark) => mark[1]).concat(chart.uncompressed ?? []);
  const x = axis(marks.map((mark) => mark[0]), state.logarithmic, LEFT, WIDTH - RIGHT);
  const y = axis(levels, false, HEIGHT - BOTTOM, TOP);
  const across = (level, style) => add(svg, "line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y.place(level), y2: y.place(level), ...style });
  const label = (left, top, anchor, text, more = {}) => add(svg, "text", { x: left, y: top, "text-anchor": anchor, fill: "#444c56", ...more }, text);

  for (const tick of x.ticks) {
    add(svg, "line", { x1: x.place(tick), x2: x.place(tick), y1: TOP, y2: HEIGHT - BOTTOM, stroke: "#e6e9ed" });
    label(x.place(tick), HEIGHT - BOTTOM + 18, "middle", short(tick));
  }
  for (const tick of y.ticks) {
    across(tick, { stroke: "#e6e9ed" });
    label(LEFT - 8, y.place(tick) + 4, "end", short(tick));
  }
  label((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 8, "middle", chart.x_title);
  label(-(TOP + HEIGHT - BOTTOM) / 2, 16, "middle", chart.y_title, { transform: "rotate(-90)" });
  if (chart.uncompressed !== null) {
    across(chart.uncompressed, { class: "uncompressed", stroke: "#444c56", "stroke-dasharray": "2 4" });
    label(LEFT + 6, y.place(chart.uncompressed) - 5, "start", `uncompressed ${short(chart.uncompressed)}`);
  }

  for (const series of shown) {
    const group = add(svg, "g", { class: "curve", stroke: series.colour, fill: series.colour });
    const line = (points, style) => add(group, "polyline", { points: points.map((mark) => `${x.place(mark[0])},${y.place(mark[1])}`).join(" "), fill: "none", ...style });
    const dot = ([rate, accuracy, point], style) => {
      const text = `${series.label} ${point}: rate ${short(rate)}, ${chart.name} ${short(accuracy)}`;
      const circle = add(group, "circle", { cx: x.place(rate), cy: y.place(accuracy), r: 4, tabindex: 0, ...style });
      add(circle, "title", {}, text);
      circle.onmouseenter = circle.onfocus = () => (readout.textContent = text);
    };
    line(series.unscaled, { "stroke-dasharray": "6 4" });
    series.behind.forEach((mark) => dot(mark, { class: "behind", fill: "#fff", opacity: 0.6 }));
    line(series.front, { "stroke-width": 2.2 });
    series.front.forEach((mark) => dot(mark, { class: "front" }));
  }
}

function build(container, charts) {
  if (!charts.length) return;
  const unasked = charts[0].series.filter((series) => series.unasked).map((series) => series.label);
  const state = { chart: charts[0], logarithmic: true, hidden: new Set(unasked) };
  const controls = add(container, "div", { class: "controls" });
  const svg = add(container, "svg", { role: "img", "aria-label": "Accuracy against rate" });
  const hint = "Solid: Pareto front. Dashed: 100% scale. Hollow: behind the front. Point at a mark to read it.";
  const readout = add(container, "p", { class: "readout note" }, hint);
  const buttons = [];
  const refresh = () => {
    for (const [button, isOn] of buttons) button.setAttribute("aria-pressed", isOn());
    draw(svg, readout, state.chart, state);
  };
  const toggle = (text, isOn, change, attributes = {}) => {
    const button = add(controls, "button", attributes, text);
    button.onclick = () => { change(); refresh(); };
    buttons.push([button, isOn]);
  };
  for (const { label, colour } of charts[0].series) {
    const change = () => state.hidden.delete(label) || state.hidden.add(label);
    toggle(label, () => !state.hidden.has(label), change, { class: "series", style: `border-left-color:${colour}` });
  }
  add(controls, "span", { style: "flex:1" });
  for (const chart of charts) toggle(chart.name, () => state.chart === chart, () => (state.chart = chart));
  toggle("log rate", () => state.logarithmic, () => (state.logarithmic = !state.logarithmic));
  refresh();
  addEventListener("resize", refresh);
}

const sections = JSON.parse(document.getElementById("charts").textContent);
for (const container of document.querySelectorAll(".chart")) build(container, sections[container.dataset.section]);
