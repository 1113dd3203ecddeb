// The fleet's timeline and a device's history. Plotly reads markup in labels, so none holds a name.

import { $ } from "./dom.js";
import { KPIS } from "./words.js";

const LEVEL_ROOM_DB = 4; // so that a tenth of a decibel does not look like a swing
const OPTIONS = { displayModeBar: false };

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const moment = (seconds) => new Date(1000 * seconds);

export function drawTimeline(windows, rollouts) {
  const kpis = Object.keys(KPIS).filter((kpi) => windows.some((each) => each.observed[kpi] != null));
  $("timeline").hidden = !kpis.length;
  if (!kpis.length) return;
  const x = windows.map((each) => moment(each.time));
  const layout = {
    width: $("timeline").clientWidth,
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
      fillcolor: each.status.startsWith("roll") ? colour("poor") : colour("met"),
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
  Plotly.react($("timeline"), traces, layout, OPTIONS);
}

export function drawHistory(windows) {
  const levels = windows.map((each) => each.rssi_dbm).filter((level) => level != null);
  const levelRange = [Math.min(...levels) - LEVEL_ROOM_DB, Math.max(...levels) + LEVEL_ROOM_DB];
  const measures = [["delivery_pct", "Delivery (%)", [-5, 105]], ["rssi_dbm", "Signal (dBm)", levelRange]]
    .filter(([measure]) => windows.some((each) => each[measure] != null));
  $("history").hidden = !measures.length;
  if (!measures.length) return;
  const layout = {
    width: $("history").clientWidth,
    grid: { rows: measures.length, columns: 1, ygap: 0.15 },
    margin: { l: 56, r: 6, t: 6, b: 36 },
    font: { family: "system-ui, sans-serif", color: colour("quiet") },
    showlegend: false,
    hovermode: "x",
    dragmode: false,
    xaxis: { automargin: true, tickangle: 0, nticks: 4 },
  };
  const traces = measures.map(([measure, text, range], row) => {
    layout[`yaxis${row ? row + 1 : ""}`] = { title: { text, font: { size: 11 } }, range, nticks: 4, zeroline: false, ticksuffix: " " };
    return {
      x: windows.map((each) => moment(each.time)),
      y: windows.map((each) => each[measure]),
      yaxis: `y${row + 1}`,
      name: text,
      mode: "lines+markers",
      line: { color: colour("twin"), width: 1.5 },
    };
  });
  Plotly.react($("history"), traces, layout, OPTIONS);
}
