// One device: how it does, why it loses packets, and what should change.

import { ofFleet } from "./api.js";
import { flagChips } from "./devices.js";
import { $, banner, element, fill, list, note, paragraph, strong, table, tile, whenChanged } from "./dom.js";
import { drawHistory } from "./plots.js";
import { deviceLink, here, linkTo } from "./route.js";
import { MISSING, counted, moment, number, plain, sentence, whole } from "./words.js";

const STEP_STATES = {
  waiting: "It has not been sent the change yet.",
  sent: "It has been sent the change, and has not answered yet.",
  applied: "It has taken the change.",
  clamped: "It has taken the nearest values that it can.",
  refused: "It has refused the change.",
  unreachable: "It did not answer.",
  dropped: "It has been left out of the rollout.",
};

// The last device must not show under the address of the next.
export const reset = () => $("view-device").classList.add("loading");

function showHead(device, { margin_db, flags }) {
  const { sent, delivered } = device.totals;
  fill($("device-head"),
    element("h2", { className: "name" }, device.name ?? device.id, " ", flagChips([...new Set([...flags, ...device.flags])])),
    note(device.name && `Its id is ${device.id}. `, `Last heard ${moment(device.last_seen)}. `,
      `In all, ${whole(delivered)} of ${whole(sent)} packets were delivered, with ${counted(device.restarts, "restart")}.`),
    element("div", { className: "tiles brief" },
      tile("Delivery", number(device.delivery_pct, "%"), "of late"),
      tile("Signal", number(device.rssi_dbm && Math.round(device.rssi_dbm), " dBm"), device.snr_db != null && `SNR ${device.snr_db.toFixed(1)} dB`),
      margin_db != null && tile("Link margin", `${margin_db.toFixed(1)} dB`, margin_db < 0 ? "too weak on average" : "above what can be received"),
      device.power_mw != null && tile("Power", number(device.power_mw, " mW"), "in its last window"),
      device.battery_pct != null && tile("Battery", number(device.battery_pct, "%"))));
}

function showCauses({ findings, is_from_frames, is_in_twin, route }) {
  const bar = (share) => element("span", { className: "bar", style: `--share: ${share}%` });
  const isEstimated = !is_from_frames && findings.some((each) => each.loss_pct != null);
  fill($("causes"),
    (route?.warnings ?? []).map((each) => banner("bad", deviceLink(each.device), `: ${each.message}.`)),
    list(findings.map((each) => [each.message, each.loss_pct != null && bar(each.loss_pct)])),
    is_from_frames && note("These shares come from its own frames, over the long run."),
    isEstimated && note("These are the twin's estimates. A frame that is lost may be sent again, so they need not add up to its loss."),
    !is_in_twin && !is_from_frames && note("The twin does not simulate this device, so its link margin is not known."));
}

function showAdvice(advice) {
  if (!advice) return fill($("advice"), note("No rollout that is proposed or under way changes this device."));
  const changes = Object.entries(advice.config).map(([name, value]) =>
    `${name} ${name in advice.previous ? `from ${advice.previous[name]} ` : ""}to ${value}`);
  fill($("advice"), banner("info", strong(`Set ${changes.join(", ")}. `),
    linkTo("rollouts", `Rollout\u00a0${advice.rollout}`), ` is ${plain(advice.status)}. ${STEP_STATES[advice.state]}`));
}

function showSettings({ reported, desired }) {
  const names = Object.keys({ ...reported.config, ...desired?.config });
  const shown = (config, name) => String(config?.[name] ?? MISSING);
  const rows = names.map((name) => {
    const [now, wanted] = [shown(reported.config, name), shown(desired?.config, name)];
    return [name, now, desired && now !== wanted ? strong(wanted) : wanted];
  });
  fill($("settings"),
    rows.length ? table(["Setting", "Reported", "Desired"], rows) : note("It reports no settings."),
    !desired && note("It has never been sent a change."));
}

function routeInWords({ relays, dependants }) {
  const through = relays.flatMap((relay, hop) => [hop ? ", then " : "It sends to its parent ", deviceLink(relay)]);
  return paragraph(relays.length ? [...through, ", then a gateway."] : "It sends straight to a gateway.",
    dependants ? ` It relays for ${counted(dependants, "device")}.` : " It relays for no other device.");
}

function showLink({ link, warnings, problem, route }) {
  const gateways = (link?.gateways ?? []).map((each) =>
    [element("span", { className: "name" }, each.id || "unnamed"), number(each.heard_pct, "%"), number(each.snr_db, " dB")]);
  const messages = [...warnings.map((each) => each.message), ...(problem ? [`its server reports: ${problem}`] : [])];
  fill($("link"),
    route && routeInWords(route),
    gateways.length > 0 && table(["Gateway", "Frames heard", "SNR"], gateways),
    messages.length ? list(messages.map(sentence)) : note("There are no warnings about its reports or its link."));
}

function showHistory(history) {
  $("history-note").textContent = history.length
    ? `Its last ${counted(history.length, "window")}. A window closes after about 20 packets or more.`
    : "None of its windows has closed yet.";
  drawHistory(history);
}

export async function show() {
  const name = here().device ?? "";
  const path = `devices/${encodeURIComponent(name)}`;
  let device, diagnosis;
  try {
    [device, diagnosis] = await Promise.all([ofFleet(path), ofFleet(`${path}/diagnosis`)]);
  } catch (error) {
    if (error.status !== 404) throw error;
    $("view-device").className = "view missing";
    return fill($("device-head"), paragraph(`This fleet has no device named ${name}.`));
  }
  if (name !== here().device) return;
  $("view-device").className = "view";
  showHead(device, diagnosis);
  const { history, advice, route, findings } = diagnosis;
  whenChanged("causes", [name, findings, route], () => showCauses(diagnosis));
  whenChanged("advice", advice, showAdvice);
  whenChanged("settings", { reported: device.reported, desired: device.desired }, showSettings);
  whenChanged("link", { link: device.link, warnings: device.warnings, problem: device.downlink_problem, route }, showLink);
  whenChanged("history", [history, innerWidth], () => showHistory(history));
}
