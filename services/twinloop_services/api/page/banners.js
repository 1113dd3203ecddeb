// What must be seen from every view: a pause, a missed goal, silence and a broken connection.

import { call, ofFleet, operate } from "./api.js";
import { $, banner, fill, strong, whenChanged } from "./dom.js";
import { deviceLink, linkTo } from "./route.js";
import { kpiOf, moment, number, sentence, whole } from "./words.js";

const NAMED_RELAYS = 4;
const SIDES = { ">": "above", ">=": "at least", "<": "below", "<=": "at most" };

export const goalInWords = (goal) => `${SIDES[goal.comparison]} ${number(goal.bound, kpiOf(goal.kpi).unit)}`;

export function showUnready(roles) {
  whenChanged("unready", roles, () => fill($("unready"), Object.entries(roles).map(([role, reason]) =>
    banner("bad", strong(`Not ready: ${role}. `), sentence(reason)))));
}

export function showPause(fleet) {
  const pause = fleet?.paused;
  $("pause").hidden = !fleet;
  $("pause").textContent = pause ? (pause.is_for_all ? "Resume all fleets" : "Resume") : "Pause";
  $("pause").onclick = () => operate(() => {
    const body = { reason: "asked for on the page" };
    return pause?.is_for_all ? call("resume", body) : ofFleet(pause ? "resume" : "pause", body);
  });
}

function pauseBanner({ by, time, reason }) {
  return banner("warn", strong(`Paused by ${by} `), `on ${moment(time)}: ${reason || "no reason given"}. No change is sent or confirmed.`);
}

function goalBanner(goal) {
  const { name, unit } = kpiOf(goal.kpi);
  const value = `${goal.is_observed ? "has lately been" : "is predicted at"} ${number(goal.value, unit)}`;
  return banner("bad", strong("Goal missed. "), `${name} ${value}, and should be ${goalInWords(goal)}. `,
    linkTo("rollouts", "See\u00a0the\u00a0advice"));
}

function relayBanner(warnings) {
  const links = warnings.slice(0, NAMED_RELAYS).flatMap((each, index) => [index > 0 && ", ", deviceLink(each.device)]);
  const more = warnings.length - NAMED_RELAYS;
  return warnings.length > 0 && banner("warn", strong("Relays that may be failing: "), links, more > 0 && ` and ${more} more`);
}

export function showAlerts(fleet) {
  const alerts = !fleet?.devices ? [] : [
    fleet.hold_kind === "silent" && banner("bad", strong("No telemetry. "), sentence(fleet.holding)),
    ...fleet.goal_status.filter((goal) => goal.is_met === false).map(goalBanner),
    relayBanner(fleet.warnings.filter((each) => each.code === "relay_failing")),
    fleet.sampled && banner("info", `The twin simulates a sample of ${whole(fleet.sampled)} of the ${whole(fleet.devices)} devices. `,
      "The map and the predictions come from that sample; the device list has them all."),
  ];
  const shown = [fleet?.paused && pauseBanner(fleet.paused), ...alerts].filter(Boolean);
  whenChanged("alerts", shown.map((each) => each.textContent), () => fill($("alerts"), shown));
}
