// The audit trail: who did what, when and why.

import { ofFleet, requestRefresh } from "./api.js";
import { $, fill, list, note, small, strong, whenChanged } from "./dom.js";
import { counted, moment, plain, settingsInWords } from "./words.js";

const PAGE = 30;
const NAMED_DEVICES = 3;
const DEEDS = {
  abort: "aborted", approve: "approved", cancel: "cancelled a search", command: "sent a command for",
  complete: "completed", create: "created", optimize: "asked for a search", pause: "paused the fleet",
  probe: "asked for a probe", propose: "proposed", restore: "restored a backup", resume: "resumed the fleet",
  retire: "retired a device", roll_back: "rolled back", settings: "set the fleet's control", start: "started",
};

let pages = [""]; // the `after` of each page up to the one that is shown
let following = null;

export function reset() {
  pages = [""];
}

function detailInWords([name, value]) {
  if (name === "devices") return value.length > NAMED_DEVICES ? counted(value.length, "device") : value.join(", ");
  if (name === "config") return settingsInWords(value);
  return `${plain(name)}: ${Array.isArray(value) ? value.join(", ") || "none" : value}`;
}

export function auditEntries(entries, { withDetails = false } = {}) {
  if (!entries.length) return note("Nothing has been done yet.");
  return list(entries.map(({ time, who, action, reason, rollout, details }) => [
    strong(who), ` ${DEEDS[action] ?? plain(action)}${rollout ? ` rollout ${rollout}` : ""}${reason ? `: ${reason}` : ""}.`,
    details.refused && strong(" It was refused."),
    small([moment(time), ...(withDetails ? Object.entries(details).map(detailInWords) : [])].join(" · ")),
  ]));
}

export async function show() {
  const { audit, next } = await ofFleet(`audit?${new URLSearchParams({ limit: PAGE, after: pages.at(-1) })}`);
  following = next;
  whenChanged("audit", audit, () => fill($("audit"), auditEntries(audit, { withDetails: true })));
  $("newer").disabled = pages.length === 1;
  $("older").disabled = !next;
}

function turnTo(wanted) {
  pages = wanted;
  $("newer").disabled = true;
  $("older").disabled = true;
  requestRefresh();
}

$("newer").onclick = () => turnTo(pages.slice(0, -1));
$("older").onclick = () => turnTo([...pages, following]);
