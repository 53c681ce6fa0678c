// Asks the API for the state again and again, and keeps the page in line with it.

import { html, show } from "./dom.js";
import { moment } from "./format.js";
import * as views from "./views.js";

const PERIOD = 1000;
/** A large cluster has more to say, so it is asked less often. */
const LARGE = { groups: 100, period: 5000 };
const PATIENCE = 5000;
/** How many milliseconds of the past a chart shows. */
const SPAN = 120_000;

const element = (id) => document.getElementById(id);

class Refused extends Error {}

let token = recall();
let state = null;
let silentSince = null;
const history = { throughput: [], lag: [] };

/** A browser that keeps nothing for sites throws, and the token then lasts until a reload. */
function recall(fresh) {
  try {
    if (fresh) sessionStorage.setItem("token", fresh);
    return sessionStorage.getItem("token");
  } catch {
    return fresh;
  }
}

async function get(path) {
  // A header takes bytes, and the daemon's token is UTF-8.
  const bytes = token && String.fromCharCode(...new TextEncoder().encode(token));
  const headers = token ? { Authorization: `Bearer ${bytes}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(PATIENCE) });
  if (response.status === 401) throw new Refused();
  if (!response.ok) throw new Error(`${path} answers ${response.status}`);
  return response.json();
}

function remember({ status, groups }) {
  const now = Date.now();
  const add = (points, value) =>
    value === null ? points : [...points.filter(([at]) => at > now - SPAN), [now, value]];
  history.lag = add(history.lag, views.worstLag(groups));
  // A data node keeps its own past, so its chart is full from the first moment.
  history.throughput =
    status.throughput?.history.map((rate, index, all) => [now - 1000 * (all.length - 1 - index), rate]) ??
    add(history.throughput, views.mastersThroughput(groups));
}

function render() {
  const verdict = views.judge(state, silentSince);
  document.title = `${verdict.headline} · ${location.host} · Standfast`;
  element("page").hidden = false;
  element("page").classList.toggle("stale", silentSince !== null);
  show("pulse", silentSince ? html("span.badge.down", "No answer") : html("span.badge.up", "Live"));
  show("verdict", views.verdict(verdict));
  if (!state) return;
  element("filter").hidden = state.groups.length <= 6 && !element("filter").value;
  show("identity", views.identity(state));
  show("figures", views.figures(state, history, SPAN));
  show("slots", state.status.cluster && views.slotMap(state));
  show("groups", views.groups(state, element("filter").value.trim()));
  show("failovers", views.failovers(state));
}

async function askForToken() {
  [element("page").hidden, element("login").hidden] = [true, false];
  show("pulse");
  show("refusal", token && "That is not the token.");
  element("token").select();
  await new Promise((resolve) => element("login").addEventListener("submit", resolve, { once: true }));
  token = recall(element("token").value.trim());
  element("login").hidden = true;
}

async function refresh() {
  try {
    const [status, topology, events] = await Promise.all(["v1/status", "v1/topology", "v1/events"].map(get));
    [state, silentSince] = [{ status, ...topology, ...events }, null];
    remember(state);
  } catch (error) {
    if (error instanceof Refused) return askForToken().then(refresh);
    silentSince ??= moment(Date.now());
  }
  render();
}

element("login").addEventListener("submit", (event) => event.preventDefault());
element("filter").addEventListener("input", render);

for (;;) {
  if (!document.hidden || !state) await refresh();
  const period = state?.groups.length > LARGE.groups ? LARGE.period : PERIOD;
  await new Promise((resolve) => setTimeout(resolve, period));
}
