// Polls the loop, and draws what it says. Users' names reach the page only as text nodes: never as
// markup, and never through Plotly, which reads tags in its labels.
"use strict";

const KEPT = 2000, PAUSE = 500, PATIENCE = 3000;  // samples, and milliseconds
const [VALUE, WANTED, LOW, HIGH, TARGET] = [0, 1, 2, 3, 4];
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
let rows = [], state = null, heard = 0, zoom = null, dragging = false;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// Only on a change, or a screen reader would repeat it at every poll.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function duration(seconds) {
  const [size, unit] = [[3600, "h"], [60, "min"], [1, "s"]].find(([each]) => each === 1 || seconds > 2 * each);
  return `${Math.round(seconds / size)} ${unit}`;
}

function showHeader({ code, words, reason }, alarms) {
  const stale = ["OFFLINE", "STOPPED"].includes(code), list = byId("alarms");
  byId("banner").className = code;
  setText("mode", words);
  setText("reason", reason);
  if (list.textContent !== alarms.join("")) list.replaceChildren(...alarms.map((text) => element("li", text)));
  setText("count", `${alarms.length || "No"} alarm${alarms.length === 1 ? "" : "s"}`);
  const age = state?.age == null ? null : state.age + (performance.now() - heard) / 1000;
  byId("age").textContent = age === null ? "" : `${stale ? "Old values" : "Last sample"}: ${duration(age)} ago`;
  document.body.classList.toggle("stale", stale);
  document.title = `${alarms.length ? `(${alarms.length}) ` : ""}${words} - ddeepc`;
  if (stale) document.querySelectorAll("#signals td:nth-child(2)").forEach((cell) => cell.replaceChildren("not known"));
}

function showText() {
  const events = state.events.map(([at, text]) => element("li", element("time", new Date(1000 * at).toLocaleString()), text));
  byId("events").replaceChildren(...events);
  byId("signals").replaceChildren(...state.signals.map((signal) => {
    const row = element("tr", ...[signal.name, signal.state, ...signal.cells].map((text) => element("td", text)));
    row.className = `${signal.kind}${signal.alarm ? " alarm" : ""}`;
    row.firstChild.title = signal.tag;
    return row;
  }));
  showHeader(state.mode, state.alarms);
  if (!state.signals.length) return;
  setText("status", state.status);
  setText("facts", [
    `In control for ${Math.floor(100 * state.in_control)} % of this run.`,
    state.limits.length ? `Held back by ${state.limits.join(", ")}.` : "",
    state.gain === null ? "" : `The plant answers ${state.gain.toFixed(2)} times as strongly as expected.`,
    `Running ${state.controller}.`,
  ].join(" "));
}

// A limit is brought into view only if it is near, or it would flatten the trend.
function heights(traces, [from, to]) {
  const inView = (trace) => trace.y.filter((y, k) => y !== null && trace.x[k] >= from && trace.x[k] <= to);
  const values = traces.slice(2).flatMap(inView);
  if (!values.length) return undefined;
  const [least, most] = [Math.min(...values), Math.max(...values)], size = most - least || Math.abs(most) / 50 || 1;
  const near = traces.slice(0, 2).flatMap(inView).filter((y) => y > least - size && y < most + size);
  return [Math.min(least, ...near) - size / 10, Math.max(most, ...near) + size / 10];
}

function drawTrend(chart, index) {
  const samples = Number(byId("window").value), now = rows.at(-1)[0], input = state.signals[index].kind === "input";
  // Plotly takes a number on a date axis as UTC, and the operator's clock is local.
  const local = 1000 * state.at - 60000 * new Date().getTimezoneOffset();
  const time = (tick) => local + 1000 * (tick - now) * state.interval;
  const ahead = now + Math.min(state.plan?.rows.at(-1) ?? Infinity, samples / 4);
  const range = zoom ?? [time(now - samples), time(ahead)];
  // An empty point after each gap, so that no line is drawn across an outage.
  const recent = rows.filter((row) => time(row[0] + 1) >= range[0]).flatMap(
    (row, k, all) => (k && row[0] > all[k - 1][0] + 1 ? [[row[0] - 1], row] : [row]));
  const trace = (name, field, line, lasting) => {
    const x = recent.map((row) => time(row[0])), y = recent.map((row) => row[index + 1]?.[field] ?? null);
    if (lasting) { x.push(time(ahead)); y.push(y.at(-1) ?? null); }
    return { name, x, y, mode: "lines", line: { width: 1.5, shape: "hv", ...line } };
  };
  const limit = { color: colour("limit"), dash: "dash", width: 1 };
  const traces = [
    trace("low", LOW, limit, true), trace("high", HIGH, limit, true),
    trace(input ? "target" : "set-point", input ? TARGET : WANTED, { color: colour("wanted") }, true),
    // A read-back tells of the period before it.
    trace("measured", VALUE, { color: colour("value"), shape: input ? "vh" : "linear" }),
  ];
  if (state.plan?.columns[index] && !document.body.classList.contains("stale")) {
    const line = { color: colour("plan"), dash: "dot", width: 2, shape: input ? "hv" : "linear" };
    traces.push({ name: "plan", x: state.plan.rows.map((row) => time(now + row)), y: state.plan.columns[index], mode: "lines", line });
  }
  const yaxis = { zeroline: false, fixedrange: true, range: heights(traces, range), tickformat: "~g", hoverformat: ".7~g" };
  const text = (x) => x.map((ms) => new Date(ms).toISOString().slice(0, -1));
  Plotly.react(chart, traces.map((each) => ({ ...each, x: text(each.x) })), {
    margin: { l: 60, r: 10, t: 4, b: 22 }, showlegend: false, hovermode: "x", dragmode: "zoom",
    xaxis: { type: "date", range: text(range), tickformat: range[1] - range[0] < 6e5 ? "%H:%M:%S" : "%H:%M", nticks: 7 }, yaxis,
  }, { displayModeBar: false, responsive: true, doubleClick: false, showTips: false });
}

function setZoom(range) {
  [zoom, dragging] = [range, false];
  byId("live").hidden = !zoom;
  drawTrends();
}

function drawTrends() {
  const trends = byId("trends");
  if (!rows.length || dragging) return;
  const known = trends.children.length;
  // All at once, since each takes its width from the grid as it then is.
  if (!known) trends.append(...state.signals.map((signal) =>
    element("figure", element("figcaption", signal.name, " ", element("small", signal.kind)), element("div"))));
  state.signals.forEach((_, index) => {
    const chart = trends.children[index].lastChild;
    drawTrend(chart, index);
    if (known) return;
    chart.on("plotly_relayout", (change) => {
      const ends = [0, 1].map((end) => Date.parse(`${String(change[`xaxis.range[${end}]`]).replace(" ", "T")}Z`));
      if (ends.every(Number.isFinite)) setZoom(ends);
    });
  });
}

async function poll() {
  let answer = null;
  try {
    const after = rows.at(-1)?.[0] ?? -1, signal = AbortSignal.timeout(PATIENCE);
    answer = await (await fetch(`state?after=${after}`, { signal })).json();
  } catch {
    const mode = { code: "OFFLINE", words: "The loop does not answer", reason: "It may have stopped." };
    showHeader(mode, ["Do not count on the plant being controlled."]);
  }
  setTimeout(poll, PAUSE);
  if (!answer) return;
  if (state && state.run !== answer.state.run) return location.reload();
  const changed = answer.rows.length || answer.state.mode.code !== state?.mode.code;
  [state, heard, rows] = [answer.state, performance.now(), rows.concat(answer.rows).slice(-KEPT)];
  showText();
  if (changed) drawTrends();
}

byId("window").onchange = byId("live").onclick = () => setZoom(null);
// Drawing anew would end a drag.
byId("trends").addEventListener("pointerdown", () => { dragging = true; }, true);
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => setTimeout(() => { dragging = false; }, 100), true);
poll();
