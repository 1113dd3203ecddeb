// Polls the API, and wires the forms to it.

import { $, KPIS, element, number, span, table, whenChanged } from "./dom.js";
import { drawMap, drawTimeline } from "./plots.js";

const POLL_MS = 1500;
const ACTIONS = { hold: "Held", propose: "Proposed", start: "Started", complete: "Completed", roll_back: "Rolled back", abort: "Aborted" };
const TECHNOLOGIES = { "802.15.4": "802.15.4", lorawan: "LoRaWAN" };
let compared = null;

async function call(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${path}`, { headers, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  $("sign-in").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

const ofFleet = (path, body) => call(`fleets/${encodeURIComponent($("fleet").value)}/${path}`, body);

async function attempt(place, action) {
  try {
    await action();
  } catch (error) {
    place.replaceChildren(element("span", { className: "refusal" }, error.message));
  }
}

function showTrust(fleet) {
  const doubt = fleet.hold_kind === "silent" ? fleet.holding : fleet.distrust;
  const coverage = fleet.fidelity.delivery_pct?.coverage_pct;
  $("trust").className = doubt ? "doubt" : "";
  $("trust").textContent = doubt
    ? `Not now: ${doubt}.`
    : `Yes. It has learned from ${fleet.calibration.version} windows, and delivery fell inside its 90% interval in ${number(coverage)}% of them.`;
  $("tiles").replaceChildren(...Object.entries(KPIS).map(([kpi, { name, unit }]) => {
    const fidelity = fleet.fidelity[kpi];
    const off = (error) => error.toFixed(1) + (kpi === "delivery_pct" ? " points" : "%");
    const goal = fleet.goals.find((each) => each.startsWith(kpi))?.slice(kpi.length);
    return element("div", {},
      goal ? `${name} (goal ${goal})` : name,
      element("strong", {}, number(fleet.observed?.[kpi], unit)),
      element("span", { className: "quiet" }, fidelity
        ? `twin off by ${off(fidelity.recent_calibrated)}, uncalibrated ${off(fidelity.recent_uncalibrated)}`
        : "not measured"));
  }));
}

function showCurrents({ currents_ma, fading_db, interference }) {
  $("currents").replaceChildren(table(
    ["State", "Learned (mA)", "90% interval", "Profile"],
    Object.entries(currents_ma).map(([state, each]) =>
      [state, number(each.mean) + (each.identified ? "" : " *"), span(each.interval), number(each.nominal)]),
  ));
  $("radio").textContent = "* The data cannot tell this current yet, so it leans on the profile. "
    + `Fading is ${number(fading_db)} dB, and interference destroys ${number(100 * interference.loss)}% of frames.`;
}

function showRollout(rollout) {
  if (!rollout) return $("rollout").replaceChildren();
  const button = (label, action, className = "") => element("button", {
    className,
    onclick: () => attempt($("control-status"), async () => {
      await ofFleet(`rollouts/${rollout.id}/${action}`, {});
      $("control-status").textContent = "";
      await refresh();
      $("optimize").focus();
    }),
  }, label);
  const stage = rollout.status === "running" ? `, wave ${rollout.wave + 1} of ${rollout.waves}` : "";
  const forecast = Object.entries(KPIS).map(([kpi, { name, unit }]) =>
    `${name.toLowerCase()} ${number(rollout.before[kpi])} to ${number(rollout.predicted[kpi], unit)}`);
  $("rollout").replaceChildren(
    element("p", {}, element("strong", {}, `Rollout #${rollout.id}: ${rollout.status.replace("_", " ")}${stage}`)),
    element("p", {}, `${rollout.change} on ${rollout.devices} devices`),
    element("p", { className: "quiet" }, `Predicted: ${forecast.join(", ")}. ${rollout.outcome ? `Outcome: ${rollout.outcome}.` : ""}`),
    ...(rollout.status === "proposed" ? [button("Approve", "approve")] : []),
    ...(["proposed", "running"].includes(rollout.status) ? [button("Abort", "abort", "plain")] : []),
  );
}

function showDecisions(decisions) {
  $("decisions").replaceChildren(...decisions.map((each) => element("li", {},
    element("span", { className: "quiet" }, `${new Date(1000 * each.time).toLocaleString([], { dateStyle: "short", timeStyle: "short" })} `),
    element("strong", {}, `${ACTIONS[each.action]}${each.rollout ? ` #${each.rollout}` : ""}: `),
    each.reason)));
}

function showFields(parameters) {
  const choices = Object.entries(parameters).map(([name, values]) => element("label", {}, name,
    element("select", { name }, new Option("as today", ""), ...values.map((value) => new Option(value)))));
  const numbers = [["count", "devices"], ["period_s", "period_s"], ["payload_bytes", "payload_bytes"]].map(([name, label]) =>
    element("label", {}, label, element("input", { name, type: "number", min: 0, step: "any", placeholder: "as today" })));
  $("fields").replaceChildren(...choices, ...numbers);
}

async function compare() {
  const given = (tag) => Object.fromEntries([...$("fields").querySelectorAll(tag)]
    .filter((field) => field.value).map((field) => [field.name, JSON.parse(field.valueAsNumber ?? field.value)]));
  const question = { config: given("select"), devices: given("input") };
  const [today, changed] = await Promise.all([ofFleet("what-if", {}), ofFleet("what-if", question)]);
  const shown = { ...KPIS, battery_days: { name: "Battery", unit: " days" } };
  $("answer").replaceChildren(table(
    ["", "Today", "Changed", "90% interval"],
    Object.entries(shown).map(([kpi, { name, unit }]) =>
      [name, number(today.kpis[kpi], unit), number(changed.kpis[kpi], unit), span(changed.intervals[kpi])]),
  ), element("p", { className: "quiet" }, `As the twin stood after window ${today.calibration_version}.`));
  compared = question.config;
  $("propose").disabled = !Object.keys(compared).length;
}

async function optimize() {
  let job = await ofFleet("optimize", {});
  while (job.status === "running") {
    $("control-status").textContent = `${Math.round(100 * job.progress)}%`;
    await new Promise((wake) => setTimeout(wake, 400));
    job = await ofFleet(`jobs/${job.id}`);
  }
  $("control-status").textContent = job.rollout ? "" : "Nothing to change; see below.";
}

function showPause(fleet) {
  const pause = fleet?.paused;
  $("pause").hidden = !fleet;
  $("pause").textContent = pause ? (pause.is_for_all ? "Resume all fleets" : "Resume") : "Pause";
  $("pause").onclick = () => attempt($("control-status"), async () => {
    const body = { reason: "asked for on the page" };
    await (pause?.is_for_all ? call("resume", body) : ofFleet(pause ? "resume" : "pause", body));
    await refresh();
  });
  $("paused").hidden = !pause;
  $("paused").textContent = pause ? `Paused by ${pause.by}: ${pause.reason || "no reason given"}. No change is sent or confirmed.` : "";
}

async function refresh() {
  const { fleets } = await call("fleets");
  whenChanged("fleets", fleets.map((each) => each.name), (names) => {
    const chosen = $("fleet").value;
    $("fleet").replaceChildren(...names.map((name) => new Option(name, name, false, name === chosen)));
  });
  const fleet = fleets.find((each) => each.name === $("fleet").value);
  $("fleet-choice").hidden = !fleet;
  $("empty").hidden = Boolean(fleet?.devices);
  document.querySelector("main").hidden = !fleet?.devices;
  $("summary").textContent = fleet ? `${fleet.devices.toLocaleString("en")} devices on ${TECHNOLOGIES[fleet.technology]}, ${fleet.mode} mode` : "";
  showPause(fleet);
  if (!fleet?.devices) return;
  showTrust(fleet);
  showCurrents(fleet.calibration);
  whenChanged("fields", fleet.parameters, showFields);
  const [{ rollouts }, { decisions }] = await Promise.all([ofFleet("rollouts?limit=10"), ofFleet("decisions?limit=30")]);
  whenChanged("rollout", rollouts[0] && { ...rollouts[0], waves: rollouts[0].waves.length }, showRollout);
  whenChanged("decisions", decisions, showDecisions);
  let isNews = false;
  whenChanged("version", [fleet.name, fleet.devices, fleet.calibration.version, innerWidth], () => { isNews = true; });
  if (isNews) {
    const [{ windows }, map] = await Promise.all([ofFleet("windows?limit=120"), ofFleet("map")]);
    drawTimeline(windows, rollouts);
    drawMap(map);
  }
}

async function poll() {
  $("problem").hidden = await refresh().then(() => true, (error) => {
    $("problem").textContent = `Not up to date: ${error.message}`;
    return false;
  });
  setTimeout(poll, POLL_MS);
}

const onSubmit = (form, action) => form.addEventListener("submit", (event) => {
  event.preventDefault();
  action();
});
onSubmit($("sign-in"), () => sessionStorage.setItem("token", $("token").value));
onSubmit($("what-if"), () => attempt($("answer"), compare));
$("what-if").oninput = () => { $("propose").disabled = true; };
$("fleet").onchange = () => {
  $("answer").replaceChildren();
  $("propose").disabled = true;
};
$("optimize").onclick = () => attempt($("control-status"), optimize);
$("propose").onclick = () => attempt($("answer"), async () => {
  await ofFleet("rollouts", { config: compared, reason: "an operator asked for it on the page" });
  await refresh();
  $("rollout").querySelector("button")?.focus();
});
poll();
