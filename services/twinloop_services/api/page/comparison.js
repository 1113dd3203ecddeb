// A what-if's answer beside today's.

import { ofFleet } from "./api.js";
import { banner, element, note, small, table } from "./dom.js";
import { ALL_KPIS, counted, number, sentence, span, whole } from "./words.js";

function cell({ kpis, intervals }, kpi) {
  return [number(kpis[kpi], ALL_KPIS[kpi].unit), small(span(intervals[kpi]))];
}

function difference(today, changed, kpi) {
  const [before, after] = [today.kpis[kpi], changed.kpis[kpi]];
  const isInPoints = kpi === "delivery_pct";
  if (before == null || after == null || !(isInPoints || before)) return "";
  const signed = (value, digits) => value.toLocaleString("en", { signDisplay: "exceptZero", maximumFractionDigits: digits });
  return isInPoints ? `${signed(after - before, 1)} points` : `${signed(100 * (after / before - 1), 0)}%`;
}

function byHops(today, changed) {
  // A row's number of devices is a mean over the runs, so a rare route has less than one.
  const usual = (answer) => answer.by_hops.filter((row) => row.devices >= 0.5);
  const counts = [...new Set([...usual(today), ...usual(changed)].map((row) => row.hops))].sort((a, b) => a - b);
  const at = (answer, hops) => {
    const row = usual(answer).find((each) => each.hops === hops);
    return [number(row?.delivery_pct, "%"), row && small(counted(Math.round(row.devices), "device"))];
  };
  return [
    element("h3", {}, "Delivery by hops from the gateway"),
    table(["Hops", "Today", "Changed"], counts.map((hops) => [hops || "no route", at(today, hops), at(changed, hops)])),
  ];
}

export async function comparedWithToday(question) {
  const [today, changed] = await Promise.all([ofFleet("what-if", {}), ofFleet("what-if", question)]);
  const isMesh = changed.by_hops.length > 0;
  const kpis = Object.keys(ALL_KPIS).filter((kpi) => (today.kpis[kpi] ?? changed.kpis[kpi]) != null && (isMesh || kpi !== "first_battery_days"));
  const sampledFrom = changed.resolution?.sampled_from;
  return [
    table(["", "Today", "Changed"], kpis.map((kpi) =>
      [[ALL_KPIS[kpi].name, small(difference(today, changed, kpi))], cell(today, kpi), cell(changed, kpi)])),
    note(`Under each figure is its 90% interval. Both columns are predictions, by the twin as it stood after window ${today.calibration_version}.`,
      sampledFrom && ` It simulated a sample that stands for ${whole(sampledFrom)} devices.`),
    changed.caution && banner("warn", `Caution: ${changed.caution}.`),
    today.caution && !changed.caution?.includes(today.caution) && banner("warn", sentence(`caution about today: ${today.caution}`)),
    ...(isMesh ? byHops(today, changed) : []),
  ];
}
