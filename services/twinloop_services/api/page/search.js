// A search that an operator asks for: its progress, and its cancelling.

import { ofFleet, operate, requestRefresh } from "./api.js";
import { $ } from "./dom.js";
import { here } from "./route.js";
import { sentence } from "./words.js";

const POLL_MS = 400;

let timer = null;

// The job is remembered, so that it is still followed after the page has been reloaded.
const storageKey = () => `search of ${here().fleet}`;

function showJob(job) {
  const isRunning = job?.status === "running";
  $("optimize").hidden = isRunning;
  $("progress").hidden = !isRunning;
  $("cancel").hidden = !isRunning;
  $("progress").value = job?.progress ?? 0;
  $("search-status").textContent = job ? statusInWords(job) : "";
  clearTimeout(timer);
  if (isRunning) timer = setTimeout(follow, POLL_MS);
}

function statusInWords({ status, progress, rollout, reason }) {
  if (status === "running") return `Searching: ${Math.round(100 * progress)}% done.`;
  if (status === "cancelled") return "The search was cancelled.";
  return rollout ? `The search led to rollout ${rollout}.` : sentence(reason ?? "there is nothing to change");
}

async function follow() {
  const key = storageKey();
  const id = sessionStorage.getItem(key);
  if (!id) return;
  try {
    const job = await ofFleet(`jobs/${id}`);
    if (key !== storageKey()) return;
    showJob(job);
    if (job.status === "running") return;
  } catch (error) {
    if (error.status !== 404) {
      timer = setTimeout(follow, 5 * POLL_MS); // the page's own poll shows the problem
      return;
    }
    showJob(null);
  }
  sessionStorage.removeItem(key);
  requestRefresh();
}

export function reset() {
  showJob(null);
  follow();
}

$("optimize").onclick = () => operate(async () => {
  const key = storageKey();
  const job = await ofFleet("optimize", {});
  sessionStorage.setItem(key, job.id);
  await follow();
});
$("cancel").onclick = () => operate(() => ofFleet(`jobs/${sessionStorage.getItem(storageKey())}`, undefined, "DELETE"));
