// Building the page. Text always goes in as text, so no name can become markup.

export const KPIS = {
  delivery_pct: { name: "Delivery", unit: "%" },
  latency_ms: { name: "Latency", unit: " ms" },
  power_mw: { name: "Power", unit: " mW" },
};

export const $ = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function table(head, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, row("th", head), ...rows.map((cells) => row("td", cells)));
}

export function number(value, unit = "") {
  if (value == null) return "none";
  const digits = Math.abs(value) > 99 && Math.abs(value) < 1e4 ? 4 : 3;
  return value.toLocaleString("en", { maximumSignificantDigits: digits }) + unit;
}

export const span = (interval) => (interval ? interval.map((end) => number(end)).join(" to ") : "");

const drawn = new Map();

// Redrawing what has not changed would take the keyboard's focus away.
export function whenChanged(name, data, draw) {
  const text = JSON.stringify(data);
  if (drawn.get(name) !== text) draw(data);
  drawn.set(name, text);
}
