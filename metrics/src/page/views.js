// The parts of the page, each a function of the API's replies.

import { html, svg } from "./dom.js";
import { age, bytes, count, duration, moment, plural, sentence, slotCount, slotRuns } from "./format.js";

const SLOTS = 16384;
const SHOWN = { problems: 5, groups: 24, failovers: 20, moves: 8 };
const COLOURS = 6;

const CONDITIONS = { ok: "Healthy", degraded: "Degraded", down: "Down" };
const CAUSES = {
  crash: "Crash", timeout: "Timeout", unfit: "Unfit master", planned: "Planned", unknown: "Cause not seen",
};

const everyone = (groups) => groups.flatMap((group) => group.members);
const known = (values) => values.filter((value) => value !== null);
const sum = (values) => values.reduce((total, value) => total + value, 0);
const more = (all, shown, text) => all > shown && html("p.quiet", `${count(all - shown)} ${text}`);

export function worstLag(groups) {
  const lags = known(everyone(groups).map((member) => member.lag_bytes));
  return lags.length ? Math.max(...lags) : null;
}

export function mastersThroughput(groups) {
  const rates = known(groups.map((group) => group.members[0].commands_per_second));
  return rates.length ? sum(rates) : null;
}

function groupName({ status }, name) {
  if (status.cluster) return `Shard ${name.slice(0, 8)}`;
  return name ?? "This group";
}

export function identity({ status, groups }) {
  const myself = everyone(groups).find((member) => member.myself);
  const role = status.cluster ? `cluster ${status.role}` : status.role;
  return [
    html("strong", sentence(role), myself && [" ", html("code", myself.address)]),
    html("span.quiet", `version ${status.version}, up for ${age(status.uptime_seconds)}`),
  ];
}

/** What an operator must know first. */
export function judge(state, silentSince) {
  if (silentSince) {
    const caveat = state ? " What follows is the last that it said." : "";
    const problems = [`It has been silent since ${silentSince}.${caveat}`];
    return { condition: "down", headline: "This daemon does not answer", problems };
  }
  const { status, groups, failovers } = state;
  const noun = status.cluster ? "shard" : "group";
  const down = groups.filter((group) => group.health === "down");
  const degraded = groups.filter((group) => group.health === "degraded");
  const problemsOf = (group) =>
    group.problems.map((it) => (group.name ? `${groupName(state, group.name)}: ${it}` : sentence(it)));
  const reason = status.reason?.replace(/^the cluster is down: /, "");
  const problems = [reason && sentence(reason), ...[...down, ...degraded].flatMap(problemsOf)];
  const say = (condition, headline) => ({ condition, headline, problems: problems.filter(Boolean) });
  const are = (some) => `${plural(some.length, noun)} ${some.length === 1 ? "is" : "are"}`;
  if (status.cluster?.state === "fail") return say("down", "The cluster is down");
  if (!status.ready) return say("down", `This ${status.role} is not ready`);
  if (down.length) return say("down", `${are(down)} without a master`);
  if (failovers.some((it) => it.outcome === "in_progress")) return say("degraded", "A failover is in progress");
  if (degraded.length) return say("degraded", `${are(degraded)} degraded`);
  if (groups.length === 0) return say("degraded", "No group is watched");
  const seesAll = status.cluster || status.role === "sentinel";
  return say("ok", seesAll ? "All is well" : "All is well on this node and its links");
}

export const verdict = ({ condition, headline, problems }) =>
  html(`div.verdict.${condition}`,
    html("h2", headline),
    problems.length > 0 && html("ul", problems.slice(0, SHOWN.problems).map((it) => html("li", it))),
    more(problems.length, SHOWN.problems, "more are listed below."));

export function figures({ status, groups }, history, span) {
  const { throughput, memory } = status;
  const lag = worstLag(groups);
  const isEstimate = everyone(groups).some((it) => it.lag_is_estimate && it.lag_bytes === lag && lag > 0);
  const rate = throughput?.commands_per_second ?? mastersThroughput(groups);
  const traffic = throughput
    ? `${bytes(throughput.input_bytes_per_second)}/s in, ${bytes(throughput.output_bytes_per_second)}/s out`
    : "on the masters";
  const noLag = status.role === "replica" ? "the master knows it" : "no replica reports any";
  const upAmong = (members) => {
    const unique = [...new Map(members.map((member) => [member.id ?? member.address, member])).values()];
    return `${unique.filter((member) => member.health === "up").length} of ${unique.length}`;
  };
  const sentinels = everyone(groups).filter((member) => member.role === "sentinel");
  const nodes = everyone(groups).filter((member) => member.role !== "sentinel");
  const facts = memory
    ? [
        ["Keys", count(status.keys)],
        [memory.max_bytes ? `Memory, of ${bytes(memory.max_bytes)}` : "Memory", bytes(memory.used_bytes)],
        ["Clients", count(status.clients)],
        ["Nodes up", upAmong(nodes)],
      ]
    : [
        ["Groups", count(groups.length)],
        ["Nodes up", upAmong(nodes)],
        ["Sentinels up", upAmong(sentinels)],
        ["Epoch", count(status.current_epoch)],
      ];
  return [
    trend(
      status.cluster ? "Commands/s, this node" : "Commands/s",
      rate === null ? "–" : count(rate),
      traffic,
      chart(history.throughput, span, count, 50),
    ),
    trend(
      "Replica lag",
      lag === null ? "–" : (isEstimate ? "≈ " : "") + bytes(lag),
      lag === null ? noLag : "the worst",
      chart(history.lag, span, bytes, 4096),
    ),
    html("dl.card.facts", facts.map(([name, value]) => html("div", html("dt", name), html("dd", value)))),
  ];
}

const trend = (title, value, note, graph) =>
  html("div.card.trend", html("h3", title), html("p", html("b", value), html("span.quiet", note)), graph);

/** Draws `[time, value]` points, with the present at the right. The top is `least` or more. */
function chart(points, span, format, least) {
  const [now, peak] = [Date.now(), Math.max(0, ...points.map(([, value]) => value))];
  const x = (at) => (100 * (1 - (now - at) / span)).toFixed(2);
  const y = (value) => (98 - (92 * value) / Math.max(peak, least)).toFixed(1);
  const line = points.map(([at, value]) => `${x(at)},${y(value)}`).join(" ");
  return [
    svg("svg.chart", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
      points.length > 1 && [
        svg("polygon", { points: `${x(points[0][0])},100 ${line} ${x(points.at(-1)[0])},100` }),
        svg("polyline", { points: line }),
      ]),
    html("p.axis", html("span", `last ${age(span / 1000)}`), points.length > 0 && html("span", `peak ${format(peak)}`)),
  ];
}

export function slotMap(state) {
  const { groups, moves } = state;
  const share = (slots) => `${(100 * slots) / SLOTS}%`;
  const band = (kind, [first, last], y, height, title) =>
    svg(`rect.${kind}`, { x: share(first), width: share(last - first + 1), y, height }, svg("title", title));
  const owned = groups.flatMap((group, index) => {
    const kind = group.health === "down" ? "lost" : `shard${index % COLOURS}`;
    const title = (run) => `${slotRuns([run])}: ${group.members[0].address} (${group.health})`;
    return group.slots.map((run) => band(kind, run, 0, 34, title(run)));
  });
  const slotsOf = (some) => sum(some.map((group) => slotCount(group.slots)));
  const [lost, assigned] = [slotsOf(groups.filter((group) => group.health === "down")), slotsOf(groups)];
  const legend = [
    ["served", assigned - lost, "with a master"],
    ["lost", lost, "without a master"],
    ["free", SLOTS - assigned, "unassigned"],
    ["moving", slotsOf(moves), "moving"],
  ];
  const addresses = new Map(everyone(groups).map((member) => [member.id, member.address]));
  const address = (id) => html("code", addresses.get(id) ?? id.slice(0, 8));
  const describe = (move) =>
    html("li",
      html("span", `Slots ${slotRuns(move.slots)}`),
      html("span", address(move.source), " → ", address(move.target)),
      html("span.quiet", move.state.replaceAll("_", " ")),
      move.progress !== null && html("progress", { value: move.progress, "aria-label": "Copied" }));
  return html("div.card",
    html("div.heading",
      html("h3", "Slots"),
      html("p.legend", legend.map(([kind, slots, text]) => slots > 0 && html(`span.${kind}`, `${count(slots)} ${text}`)))),
    svg(`svg.map.${owned.length > 64 ? "dense" : "sparse"}`, { role: "img", "aria-label": "Who owns each slot" },
      svg("rect.free", { width: "100%", height: 34 }),
      owned,
      moves.map((move) => move.slots.map((run) => band("moving", run, 37, 5, `${slotRuns([run])}: moving`)))),
    html("p.axis.ruler", [0, 4096, 8192, 12288, SLOTS - 1].map((slot) => html("span", slot))),
    moves.length > 0 && html("ul.moves", moves.slice(0, SHOWN.moves).map(describe)),
    more(moves.length, SHOWN.moves, "more moves are going on."));
}

export function groups(state, filter) {
  const slot = /^\d+$/.test(filter) ? Number(filter) : -1;
  // A number may be a slot or a port, but is too likely to be a part of an ID.
  const texts = ({ address, name, id }) => [address, name, slot < 0 ? id : null];
  const matches = ({ name, slots, members }) =>
    slots.some(([first, last]) => first <= slot && slot <= last) ||
    [state.status.cluster && slot >= 0 ? null : name, ...members.flatMap(texts)].some((it) => (it ?? "").includes(filter));
  const urgency = ({ health }) => Object.keys(CONDITIONS).indexOf(health);
  const found = [...state.groups.entries()].filter(([, group]) => matches(group));
  found.sort(([, a], [, b]) => urgency(b) - urgency(a));
  return [
    found.slice(0, SHOWN.groups).map(([index, group]) => groupCard(state, group, index)),
    more(found.length, SHOWN.groups, "more are left out. Those in trouble come first, and the filter finds any."),
    found.length === 0 && html("p.card.empty", filter ? "Nothing matches." : "SENTINEL MONITOR adds a group."),
  ];
}

function groupCard(state, group, index) {
  const nodes = group.members.filter((member) => member.role !== "sentinel");
  const sentinels = group.members.filter((member) => member.role === "sentinel");
  const notes = [
    state.status.cluster && (group.slots.length ? `slots ${slotRuns(group.slots)}` : "no slots"),
    group.epoch !== null && `epoch ${group.epoch}`,
    group.quorum !== null && `quorum ${group.quorum}`,
  ];
  const chip = ({ health, address, myself }) =>
    html(`span.chip.${health}`, { title: health },
      html("code", address), myself && html("em", "this one"), !["up", "unknown"].includes(health) && health);
  return html("article.card.group",
    html("div.heading",
      html("h3", group.slots.length > 0 && html(`i.swatch.shard${index % COLOURS}`), groupName(state, group.name)),
      html("span.quiet", notes.filter(Boolean).join(" · ")),
      html(`span.badge.${group.health}`, CONDITIONS[group.health])),
    html("table",
      html("thead", html("tr", ["Node", "Role", "State", "Lag"].map((title) => html("th", title)))),
      html("tbody", nodes.map(memberRow))),
    sentinels.length > 0 && html("p.sentinels", html("span.quiet", "Sentinels"), sentinels.map(chip)),
    group.problems.length > 0 && html("ul.problems", group.problems.map((it) => html("li", sentence(it)))));
}

function memberRow({ address, name, id, myself, role, health, in_sync, lag_bytes, lag_is_estimate }) {
  const inSync = { true: "in sync", false: "out of sync" }[in_sync];
  const [kind, text] = health === "up" && inSync ? [in_sync ? "up" : "syncing", inSync] : [health, health];
  const caveat = lag_is_estimate && "From heartbeats that were sent at different times";
  return html("tr",
    html("td", { title: id ?? false }, html("code", address), myself && html("em", "this one"), name && html("small", name)),
    html(`td.${role}`, role),
    html("td", html(`span.state.${kind}`, text)),
    html("td", { title: caveat }, lag_bytes !== null && (caveat && lag_bytes ? "≈ " : "") + bytes(lag_bytes)));
}

export function failovers(state) {
  const all = state.failovers;
  if (all.length === 0) return html("p.card.empty", "None since this daemon started.");
  return [
    all.slice(0, SHOWN.failovers).map((failover, index) => failoverCard(state, failover, index === 0)),
    more(all.length, SHOWN.failovers, "older ones are in /v1/events."),
  ];
}

function failoverCard(state, failover, isLatest) {
  const { id, group, cause, outcome, from, to, steps, steps_left_out, duration_seconds } = failover;
  const [kind, result] = {
    completed: ["ok", duration_seconds === null ? "Done" : `Took ${duration(duration_seconds)}`],
    in_progress: ["degraded", "In progress"],
    called_off: ["unknown", "Called off"],
  }[outcome];
  const total = steps.at(-1).after_seconds || 1;
  const row = ({ after_seconds, step, detail }, index) => {
    const since = steps[index - 1]?.after_seconds ?? 0;
    const [x, width] = [since, after_seconds - since].map((seconds) => `${(100 * seconds) / total}%`);
    return html(`li.${step}`,
      html("time", `+${duration(after_seconds)}`),
      html("span", detail),
      svg("svg", { "aria-hidden": true }, svg("rect", { x, width, height: "100%" })));
  };
  return html("details.card.failover", { id: `failover-${id}`, open: isLatest },
    html("summary",
      html("div.heading",
        html("h3", CAUSES[cause], group && html("span.quiet", " in ", groupName(state, group))),
        html(`span.badge.${kind}`, result)),
      html("p",
        html("span", html("code", from), to && [" → ", html("code", to)]),
        html("time.quiet", moment(failover.started_at_ms)))),
    html("ol", steps.map(row)),
    steps_left_out > 0 && html("p.quiet", `${plural(steps_left_out, "step")} left out of the middle.`));
}
