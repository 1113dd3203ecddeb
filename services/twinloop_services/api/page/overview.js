// The fleet at a glance.

import { ofFleet } from "./api.js";
import { auditEntries } from "./audit.js";
import { goalInWords } from "./banners.js";
import { deviceTable } from "./devices.js";
import { $, fill, list, note, paragraph, table, tile, whenChanged } from "./dom.js";
import { drawTimeline } from "./plots.js";
import { latestRollouts, rolloutCard } from "./rollouts.js";
import { deviceLink } from "./route.js";
import { KPIS, counted, number, plain, sentence, span } from "./words.js";

const SHOWN = { devices: 6, warnings: 5, audit: 4, windows: 120, rollouts: 10 };

let plotted = null;

export function reset() {
  plotted = null;
}

function kpiTile(fleet, kpi) {
  const { name, unit } = KPIS[kpi];
  const fidelity = fleet.fidelity[kpi];
  const goal = fleet.goal_status.find((each) => each.kpi === kpi);
  const off = (error) => error.toFixed(1) + (kpi === "delivery_pct" ? " points" : "%");
  const remark = fidelity
    ? `twin off by ${off(fidelity.recent_calibrated)}, uncalibrated ${off(fidelity.recent_uncalibrated)}`
    : "not measured";
  const title = goal ? `${name} (goal: ${goalInWords(goal)})` : name;
  return tile(title, number(fleet.observed?.[kpi], unit), remark, goal?.is_met === false ? "missed" : "");
}

function showTrust(fleet) {
  const doubt = fleet.hold_kind === "silent" ? fleet.holding : fleet.distrust;
  const coverage = number(fleet.fidelity.delivery_pct?.coverage_pct, "%");
  $("trust").className = doubt ? "doubt" : "";
  $("trust").textContent = doubt
    ? `Can the twin be trusted? Not now: ${doubt}.`
    : `Can the twin be trusted? Yes. It has learned from ${fleet.calibration.version} windows, and delivery fell inside its 90% interval in ${coverage} of them.`;
  fill($("tiles"), Object.keys(KPIS).map((kpi) => kpiTile(fleet, kpi)));
}

function showCurrents({ currents_ma, fading_db, interference }) {
  const rows = Object.entries(currents_ma).map(([state, each]) =>
    [state, number(each.mean) + (each.identified ? "" : " *"), span(each.interval), number(each.nominal)]);
  fill($("currents"),
    table(["State", "Learned (mA)", "90% interval", "Profile"], rows),
    note("* The data cannot tell this current yet, so it leans on the profile. ",
      `Fading is ${number(fading_db)} dB, and interference destroys ${number(100 * interference.loss)}% of frames.`));
}

function showWarnings({ causes, warnings }) {
  const losses = Object.entries(causes ?? {}).filter(([, share]) => share >= 0.5).sort((a, b) => b[1] - a[1]);
  const entries = warnings.map((each) => (each.device ? [deviceLink(each.device), `: ${each.message}.`] : sentence(each.message)));
  const more = entries.length - SHOWN.warnings;
  fill($("warnings"),
    losses.length > 0 && paragraph(`Frames lost, by cause: ${losses.map(([cause, share]) => `${plain(cause)} ${number(share, "%")}`).join(", ")}.`),
    entries.length ? list(entries.slice(0, SHOWN.warnings)) : note("There are no warnings."),
    more > 0 && note(`And ${counted(more, "more warning")}. Each device's page has its own.`));
}

export async function show(fleet) {
  showTrust(fleet);
  showCurrents(fleet.calibration);
  whenChanged("warnings", { causes: fleet.causes, warnings: fleet.warnings }, showWarnings);
  const [{ rollouts }, { devices }, { audit }] = await Promise.all([
    latestRollouts(fleet, SHOWN.rollouts),
    ofFleet(`device-list?limit=${SHOWN.devices}`),
    ofFleet(`audit?limit=${SHOWN.audit}`),
  ]);
  whenChanged("worst", devices, () => fill($("worst"), deviceTable(devices, { isBrief: true })));
  whenChanged("rollout", rollouts.slice(0, 1), ([latest]) =>
    fill($("rollout"), latest ? rolloutCard(latest, fleet.name) : note("Nothing has been proposed yet.")));
  whenChanged("latest-audit", audit, () => fill($("latest-audit"), auditEntries(audit)));
  const news = `${fleet.name} ${fleet.calibration.version} ${innerWidth}`;
  if (plotted === news) return;
  const { windows } = await ofFleet(`windows?limit=${SHOWN.windows}`);
  if ($("view-overview").hidden) return; // a plot that is drawn unseen has no width
  drawTimeline(windows, rollouts);
  plotted = news;
}
