// Polls the API, and hands the chosen fleet to the view that is open.

import { call, requestRefresh, unreadyRoles } from "./api.js";
import * as audit from "./audit.js";
import { showAlerts, showPause, showUnready } from "./banners.js";
import * as device from "./device.js";
import * as devices from "./devices.js";
import { $, fill, forgetDrawn, onSubmit, whenChanged } from "./dom.js";
import * as map from "./map.js";
import * as overview from "./overview.js";
import * as rollouts from "./rollouts.js";
import { addressOf, here } from "./route.js";
import * as search from "./search.js";
import * as whatIf from "./what-if.js";
import { counted } from "./words.js";

const POLL_MS = 1500;
const REST_PER_WORK = 3; // a slow server is asked less often, so that ingest keeps most of its time
const TECHNOLOGIES = { "802.15.4": "802.15.4", lorawan: "LoRaWAN" };
const VIEWS = new Map(Object.entries({ overview, devices, device, map, "what-if": whatIf, rollouts, audit }));

let shownFleet = null;
let lastAnswered = null;
let timer = null;
let isPolling = false;
let isWantedAgain = false;

const openView = () => (VIEWS.has(here().view) ? here().view : "overview");

function showRoute() {
  const open = openView();
  for (const name of VIEWS.keys()) $(`view-${name}`).hidden = name !== open;
  for (const link of document.querySelectorAll("a[data-view]")) {
    link.href = addressOf(link.dataset.view);
    link.ariaCurrent = link.dataset.view === (open === "device" ? "devices" : open) ? "page" : null;
  }
  if (shownFleet === here().fleet) return;
  shownFleet = here().fleet;
  document.querySelector("main").hidden = true;
  $("pause").hidden = true;
  forgetDrawn();
  for (const part of [...VIEWS.values(), search]) part.reset?.();
}

function chooseFleet(fleets) {
  const fleet = fleets.find((each) => each.name === here().fleet) ?? fleets[0];
  if (fleet && fleet.name !== here().fleet) {
    history.replaceState(null, "", `#${new URLSearchParams({ ...here(), fleet: fleet.name })}`);
  }
  showRoute();
  whenChanged("fleets", fleets.map((each) => each.name), (names) =>
    fill($("fleet"), names.map((name) => new Option(name, name, false, name === fleet.name))));
  $("fleet-choice").hidden = !fleet;
  return fleet;
}

function summaryOf(fleet) {
  const technology = TECHNOLOGIES[fleet.technology] ?? fleet.technology;
  return `${counted(fleet.devices, "device")} on ${technology}${fleet.is_mesh ? " in a mesh" : ""}, ${fleet.mode} mode`;
}

async function refresh() {
  showUnready(await unreadyRoles());
  const fleet = chooseFleet((await call("fleets")).fleets);
  $("empty").hidden = Boolean(fleet?.devices);
  document.querySelector("main").hidden = !fleet?.devices;
  $("summary").textContent = fleet ? summaryOf(fleet) : "";
  showPause(fleet);
  showAlerts(fleet);
  if (fleet?.devices) await VIEWS.get(openView()).show(fleet);
}

function showProblem(error) {
  $("problem").hidden = !error || error.status === 401;
  document.querySelector("main").classList.toggle("stale", Boolean(error));
  if (!error) return;
  const age = lastAnswered ? ` What you see is from ${lastAnswered.toLocaleTimeString()}.` : "";
  $("problem").textContent = `Not up to date: ${error.message}.${age}`;
}

async function poll() {
  clearTimeout(timer);
  isWantedAgain = isPolling;
  if (isPolling) return;
  isPolling = true;
  const started = performance.now();
  try {
    await refresh();
    lastAnswered = new Date();
    showProblem(null);
  } catch (error) {
    showProblem(error);
  }
  isPolling = false;
  const rest = Math.max(POLL_MS, Math.min(REST_PER_WORK * (performance.now() - started), 10 * POLL_MS));
  timer = setTimeout(poll, isWantedAgain ? 0 : rest);
}

addEventListener("refresh", poll);
addEventListener("hashchange", () => {
  $("refusal").hidden = true;
  device.reset();
  showRoute();
  scrollTo(0, 0);
  poll();
});
onSubmit($("sign-in"), () => {
  sessionStorage.setItem("token", $("token").value);
  requestRefresh();
});
$("fleet").onchange = () => {
  location.hash = addressOf(openView() === "device" ? "devices" : openView(), { fleet: $("fleet").value });
};
showRoute();
poll();
