// Numbers, times and codes, as people read them.

export const KPIS = {
  delivery_pct: { name: "Delivery", unit: "%" },
  latency_ms: { name: "Latency", unit: " ms" },
  power_mw: { name: "Power", unit: " mW" },
};

export const ALL_KPIS = {
  ...KPIS,
  battery_days: { name: "Battery", unit: " days" },
  first_battery_days: { name: "First battery out", unit: " days" },
};

export const MISSING = "–";

export const plain = (code) => code.replaceAll("_", " ");
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const sentence = (text) => capital(text) + (/[.?]$/.test(text) ? "" : ".");
export const kpiOf = (kpi) => ALL_KPIS[kpi] ?? { name: capital(plain(kpi)), unit: "" };
export const whole = (count) => count.toLocaleString("en");
export const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

// The space before a unit does not break.
export function number(value, unit = "") {
  if (value == null) return MISSING;
  const digits = Math.abs(value) > 99 && Math.abs(value) < 1e4 ? 4 : 3;
  return value.toLocaleString("en", { maximumSignificantDigits: digits }) + unit.replace(" ", "\u00a0");
}

export const span = (interval) => (interval ? interval.map((end) => number(end)).join(" to ") : "");

export function moment(seconds) {
  const parts = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  return new Date(1000 * seconds).toLocaleString([], parts);
}

export const settingsInWords = (config) => Object.entries(config).map(([name, value]) => `${name}=${value}`).join(", ");
