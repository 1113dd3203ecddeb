// The device list. The server searches and sorts it, so the page holds one page of it.

import { ofFleet, requestRefresh } from "./api.js";
import { $, element, fill, note, onSubmit, table, whenChanged } from "./dom.js";
import { deviceLink } from "./route.js";
import { moment, number, plain, whole } from "./words.js";

const PAGE = 25;
const GRAVE_FLAGS = ["silent", "relay_failing"];
const NOTABLE_AGE_S = 5;

let offset = 0;

export function reset() {
  offset = 0;
  $("selection").reset();
}

export const flagChips = (flags) => flags.map((flag) =>
  element("span", { className: `chip ${GRAVE_FLAGS.includes(flag) ? "bad" : "warn"}` }, plain(flag)));

export function deviceTable(devices, { isBrief = false } = {}) {
  const hasBattery = devices.some((each) => each.battery_pct != null);
  const columns = [
    ["Device", (each) => deviceLink(each.id, each.name)],
    ["Delivery", (each) => number(each.delivery_pct, "%")],
    ["Flags", (each) => flagChips(each.flags)],
    !isBrief && ["Signal", (each) => number(each.rssi_dbm && Math.round(each.rssi_dbm), " dBm")],
    !isBrief && hasBattery && ["Battery", (each) => number(each.battery_pct, "%")],
    !isBrief && ["Last heard", (each) => element("time", {}, moment(each.last_seen))],
  ].filter(Boolean);
  return table(columns.map(([head]) => head), devices.map((each) => columns.map(([, cell]) => cell(each))));
}

function query() {
  const { search, flag = "", order } = Object.fromEntries(new FormData($("selection")));
  const sorting = { sort: order.replace("-", ""), reverse: order.startsWith("-") };
  return new URLSearchParams({ search, flag, ...sorting, offset, limit: PAGE }).toString();
}

function showFlags(counts) {
  const chosen = $("flag").value;
  const options = Object.entries({ ...(chosen && { [chosen]: 0 }), ...counts }).map(([flag, count]) =>
    new Option(`${plain(flag)} (${whole(count)})`, flag, false, flag === chosen));
  fill($("flag"), new Option("any or none", ""), options);
}

export async function show() {
  const asked = query();
  const { devices, matching, flags, age_s } = await ofFleet(`device-list?${asked}`);
  if (asked !== query()) return;
  if (document.activeElement !== $("flag")) whenChanged("flags", flags, showFlags);
  whenChanged("device-list", devices, () => fill($("device-list"), devices.length ? deviceTable(devices) : note("No device matches.")));
  const age = age_s >= NOTABLE_AGE_S ? `, as of ${Math.round(age_s)} seconds ago` : "";
  $("listed").textContent = devices.length ? `${whole(offset + 1)} to ${whole(offset + devices.length)} of ${whole(matching)}${age}` : "";
  $("previous").disabled = offset === 0;
  $("next").disabled = offset + PAGE >= matching;
}

// The list is asked for at once, since a whole refresh of a large fleet takes longer.
function turnTo(first) {
  offset = Math.max(first, 0);
  show().catch(requestRefresh);
}

onSubmit($("selection"), () => turnTo(0));
$("selection").oninput = () => turnTo(0);
$("previous").onclick = () => turnTo(offset - PAGE);
$("next").onclick = () => turnTo(offset + PAGE);
