// Calls to the HTTP API.

import { $ } from "./dom.js";
import { here } from "./route.js";

const READ_TIMEOUT_MS = 30_000; // a server that hangs must not look like one with no news

async function send(url, method = "GET", body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const signal = method === "GET" ? AbortSignal.timeout(READ_TIMEOUT_MS) : undefined;
  try {
    return await fetch(url, { method, headers, signal, body: JSON.stringify(body) });
  } catch {
    throw new Error("the server does not answer");
  }
}

// A call with a body is a POST, unless it names its method.
export async function call(path, body = undefined, method = body ? "POST" : "GET") {
  const response = await send(`v1/${path}`, method, body);
  $("sign-in").hidden = response.status !== 401;
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({}));
  const error = new Error(detail ?? `the server answered with status ${response.status}`);
  throw Object.assign(error, { status: response.status });
}

export const ofFleet = (path, ...rest) => call(`fleets/${encodeURIComponent(here().fleet)}/${path}`, ...rest);

// For each role that cannot do its work, the reason.
export async function unreadyRoles() {
  const response = await send("readyz");
  const { waiting } = await response.json().catch(() => ({}));
  return waiting ?? {};
}

export const requestRefresh = () => dispatchEvent(new Event("refresh"));

// Does what an operator asked for, and shows any refusal at the top of the page.
export async function operate(action) {
  $("refusal").hidden = true;
  try {
    await action();
  } catch (error) {
    $("refusal").textContent = `Not done: ${error.message}.`;
    $("refusal").hidden = false;
    $("refusal").scrollIntoView({ block: "nearest" });
  }
  requestRefresh();
}
