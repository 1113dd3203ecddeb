// Questions about other settings, another size, other traffic, or a failed device.

import { ofFleet, operate } from "./api.js";
import { comparedWithToday } from "./comparison.js";
import { $, answerIn, clearAnswer, element, fill, note, onSubmit, whenChanged } from "./dom.js";
import { addressOf } from "./route.js";

export function reset() {
  $("what-if").reset();
  $("propose").disabled = true;
  clearAnswer($("answer"), note("Change anything, and compare it with today. Nothing is sent to the devices."));
}

function showFields(parameters) {
  fill($("config-fields"), Object.entries(parameters).map(([name, values]) => element("label", {}, name,
    element("select", { name }, new Option("as today", ""), values.map((value) => new Option(value))))));
}

export function show(fleet) {
  whenChanged("fields", fleet.parameters, showFields);
  $("failure").hidden = !fleet.is_mesh;
}

function given(place) {
  const filled = [...place.querySelectorAll("select, input")].filter((field) => field.value);
  return Object.fromEntries(filled.map((field) => [field.name, field.valueAsNumber ?? JSON.parse(field.value)]));
}

function question() {
  const failed = $("without").value.trim();
  return { config: given($("config-fields")), devices: given($("devices-fields")), without: failed ? [failed] : [] };
}

// Only settings that have been compared, and not edited since, can be rolled out.
async function compare() {
  const asked = question();
  const answer = await comparedWithToday(asked);
  const isUnedited = JSON.stringify(asked) === JSON.stringify(question());
  $("propose").disabled = !(isUnedited && Object.keys(asked.config).length);
  return answer;
}

onSubmit($("what-if"), () => answerIn($("answer"), () => compare()));
$("what-if").oninput = () => { $("propose").disabled = true; };
$("propose").onclick = () => operate(async () => {
  await ofFleet("rollouts", { config: question().config, reason: "an operator asked for it on the page" });
  location.hash = addressOf("rollouts");
});
