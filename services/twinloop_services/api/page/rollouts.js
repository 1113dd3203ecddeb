// Rollouts, each with what was promised and what was delivered, and the controller's decisions.

import { ofFleet, operate, requestRefresh } from "./api.js";
import { $, element, fill, list, note, paragraph, small, strong, table, whenChanged } from "./dom.js";
import { here } from "./route.js";
import { KPIS, counted, moment, number, plain, sentence, whole } from "./words.js";

const ACTIONS = { hold: "Held", propose: "Proposed", start: "Started", complete: "Completed", roll_back: "Rolled back", abort: "Aborted" };
const ACTIVE = ["running", "confirming", "rolling_back"];
const TONES = { proposed: "warn", completed: "good", rolling_back: "bad", rolled_back: "bad" };
const FIRST_SHOWN = 10;
const KEPT_ROLLOUTS = 200;

let limit = FIRST_SHOWN;
let last = null;

export function reset() {
  limit = FIRST_SHOWN;
  last = null;
}

// The server reads every device's step to list a rollout, so it is asked only when there may be news.
export async function latestRollouts(fleet, count) {
  const { decisions } = await ofFleet("decisions?limit=30");
  const news = JSON.stringify([fleet.name, count, decisions[0]?.id, fleet.calibration.version]);
  if (last?.news !== news || ACTIVE.includes(last.rollouts[0]?.status)) {
    last = { news, ...(await ofFleet(`rollouts?limit=${count}`)) };
  }
  return { rollouts: last.rollouts, decisions };
}

function kpiTable(columns) {
  const stages = Object.values(columns);
  const kpis = Object.entries(KPIS).filter(([kpi]) => stages.some((stage) => stage[kpi] != null));
  return table(["", ...Object.keys(columns)], kpis.map(([kpi, { name, unit }]) => [name, ...stages.map((stage) => number(stage[kpi], unit))]));
}

const wasMeasured = (wave) => wave.expected.changed && wave.observed?.changed?.delivery_pct != null;

// Once a wave has been measured, all three columns are of its devices, so that they can be compared.
function promise(rollout) {
  const wave = rollout.waves.findLast(wasMeasured);
  if (!wave) {
    const isOver = rollout.ended || rollout.status === "aborted";
    return [kpiTable({ Before: rollout.before, Promised: rollout.predicted }),
      note(`For the whole fleet. ${isOver ? "It ended before anything was measured." : "Nothing has been measured yet."}`)];
  }
  const { before, predicted } = wave.expected.changed;
  return [kpiTable({ Before: before, Promised: predicted, Delivered: wave.observed.changed }),
    note(`For the ${counted(wave.devices, "device")} changed by wave ${rollout.waves.indexOf(wave) + 1} of ${rollout.waves.length}.`)];
}

function waveDetails(waves) {
  const rows = waves.map((wave, index) => [index + 1, whole(wave.devices),
    number(wave.expected.changed?.predicted.delivery_pct, "%"), number(wave.observed?.changed?.delivery_pct, "%")]);
  return element("details", {}, element("summary", {}, "Delivery wave by wave"), table(["Wave", "Devices", "Promised", "Delivered"], rows));
}

export function rolloutCard(rollout, fleetName) {
  const { id, status, waves } = rollout;
  const button = (label, action, className) => element("button", {
    className,
    // A card can outlast a change of fleet by a moment, and must not act on the other fleet.
    onclick: () => fleetName === here().fleet && operate(() => ofFleet(`rollouts/${id}/${action}`, {})),
  }, label);
  const stage = status === "running" ? `, wave ${rollout.wave + 1} of ${waves.length}` : "";
  return element("article", {},
    paragraph(strong(`${rollout.is_probe ? "Probe" : "Rollout"} ${id} `),
      element("span", { className: `chip ${TONES[status] ?? "info"}` }, plain(status) + stage), small(moment(rollout.created))),
    paragraph(`${rollout.change} on ${counted(rollout.devices, "device")}`),
    note(`Why: ${rollout.reason}.`),
    promise(rollout),
    rollout.outcome && paragraph(`Outcome: ${rollout.outcome}.`),
    waves.filter(wasMeasured).length > 1 && waveDetails(waves),
    status === "proposed" && [button("Approve", "approve", ""), button("Dismiss", "abort", "plain")],
    status === "running" && button("Roll back", "abort", "danger"));
}

function decisionEntry({ time, action, rollout, reason }) {
  return [strong(`${ACTIONS[action]}${rollout ? ` rollout ${rollout}` : ""}: `), `${reason}.`, small(moment(time))];
}

export async function show(fleet) {
  const { rollouts, decisions } = await latestRollouts(fleet, limit);
  const none = note("Nothing has been proposed yet. ", fleet.holding && sentence(fleet.holding));
  whenChanged("rollouts", [rollouts, fleet.holding], () =>
    fill($("rollouts"), rollouts.length ? rollouts.map((each) => rolloutCard(each, fleet.name)) : none));
  whenChanged("decisions", decisions, () => fill($("decisions"), list(decisions.map(decisionEntry))));
  $("older-rollouts").hidden = limit === KEPT_ROLLOUTS || !(rollouts.at(-1)?.id > 1);
}

$("older-rollouts").onclick = () => {
  limit = KEPT_ROLLOUTS;
  requestRefresh();
};
