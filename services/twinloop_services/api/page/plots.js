// The timeline and the map.

import { $, KPIS, number, table } from "./dom.js";

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const moment = (seconds) => new Date(1000 * seconds);

export function drawTimeline(windows, rollouts) {
  const kpis = Object.keys(KPIS).filter((kpi) => windows.some((each) => each.observed[kpi] != null));
  $("timeline").hidden = !kpis.length;
  if (!kpis.length) return;
  const x = windows.map((each) => moment(each.time));
  const layout = {
    grid: { rows: kpis.length, columns: 1, ygap: 0.12 },
    margin: { l: 52, r: 6, t: 30, b: 36 },
    font: { family: "system-ui, sans-serif", color: colour("quiet") },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "reversed" },
    hovermode: "x",
    dragmode: false,
    xaxis: { range: [x[0], x.at(-1)], automargin: true, tickangle: 0, nticks: Math.floor(innerWidth / 120) },
    shapes: rollouts.filter((each) => each.started).map((each) => ({
      type: "rect", yref: "paper", y0: 0, y1: 1, layer: "below", line: { width: 0 }, opacity: 0.12,
      x0: moment(each.started), x1: each.ended ? moment(each.ended) : x.at(-1),
      fillcolor: each.status.startsWith("roll") ? colour("poor") : "#2e7d32",
      label: { text: `#${each.id}`, textposition: "bottom left" },
    })),
  };
  const traces = kpis.flatMap((kpi, row) => {
    const [observed, predicted, uncalibrated] = ["observed", "predicted", "uncalibrated"].map(
      (source) => windows.map((each) => each[source][kpi]));
    const bound = (end) => windows.map((each) => each.intervals[kpi]?.[end]);
    const values = [...observed, ...predicted, ...uncalibrated].filter((value) => value != null);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const room = 0.15 * (high - low) || 1;
    const title = { text: `${KPIS[kpi].name} (${KPIS[kpi].unit.trim()})`, font: { size: 11 } };
    layout[`yaxis${row ? row + 1 : ""}`] = { title, range: [low - room, high + room], nticks: 5, ticksuffix: " " };
    return [
      { y: bound(0), line: { width: 0 }, showlegend: false, hoverinfo: "skip" },
      { y: bound(1), line: { width: 0 }, fill: "tonexty", fillcolor: "#1769d226", name: "90% interval", hoverinfo: "skip" },
      { y: uncalibrated, line: { color: "#d9822b", dash: "dot", width: 1.5 }, name: "Uncalibrated" },
      { y: predicted, line: { color: colour("twin") }, name: "Twin" },
      { y: observed, mode: "markers", marker: { color: colour("ink"), size: 4 }, name: "Observed" },
    ].map((trace) => ({ x, yaxis: `y${row + 1}`, mode: "lines", showlegend: !row, ...trace }));
  });
  Plotly.react($("timeline"), traces, layout, { displayModeBar: false, responsive: true });
}

const quality = (margin) => (margin == null ? "unknown" : margin < 3 ? "poor" : margin < 10 ? "fair" : "good");

// A canvas, because ten thousand SVG markers would make the page crawl.
export function drawMap({ devices, gateways_m, is_surveyed }) {
  const canvas = $("map");
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  Object.assign(canvas, { width: width * ratio, height: height * ratio });
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  const places = [...devices.map((device) => device.position_m), ...gateways_m];
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    [Math.min, Math.max].map((end) => places.reduce((found, place) => end(found, place[axis]), places[0][axis])));
  const scale = Math.min((width - 20) / (right - left || 1), (height - 20) / (top - bottom || 1));
  const pixel = ([x, y]) => [width / 2 + scale * (x - (left + right) / 2), height / 2 - scale * (y - (bottom + top) / 2)];
  const radius = Math.max(1, Math.min(5, 70 / Math.sqrt(devices.length)));
  const colours = Object.fromEntries(["good", "fair", "poor", "unknown"].map((name) => [name, colour(name)]));
  const weakestFirst = devices.toSorted((a, b) => (a.margin_db ?? 1e9) - (b.margin_db ?? 1e9));
  for (const device of weakestFirst.toReversed()) {
    pen.fillStyle = colours[quality(device.margin_db)];
    pen.beginPath();
    pen.arc(...pixel(device.position_m), radius, 0, 2 * Math.PI);
    pen.fill();
  }
  pen.fillStyle = colour("ink");
  for (const [x, y] of gateways_m.map(pixel)) pen.fillRect(x - 5, y - 5, 10, 10);
  canvas.onpointermove = ({ offsetX, offsetY }) => {
    const near = weakestFirst.find(({ position_m }) => {
      const [x, y] = pixel(position_m);
      return Math.hypot(x - offsetX, y - offsetY) < radius + 3;
    });
    canvas.title = near ? `${near.id}: ${number(near.margin_db, " dB")}` : "";
  };
  $("scale").textContent = is_surveyed ? `${number(right - left)} m across` : "positions are assumed";
  $("weakest").replaceChildren(table(
    ["Weakest links", "Margin", "Delivery"],
    weakestFirst.slice(0, 5).map((each) => [each.id, number(each.margin_db, " dB"), number(each.delivery_pct, "%")]),
  ));
}
