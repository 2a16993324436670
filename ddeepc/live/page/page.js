// Polls the loop, and draws what it says. Users' names reach the page only as text nodes: never as
// markup, and never through Plotly, which reads tags in its labels.
"use strict";

const KEPT = 2000, PAUSE = 500, PATIENCE = 5000;  // samples, and milliseconds
const [VALUE, WANTED, LOW, HIGH] = [0, 1, 2, 3];
const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const shown = (number) => (number === null ? "" : String(Number(number.toPrecision(5))));
let rows = [], run = null;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function showAlarms(alarms, stale) {
  const list = byId("alarms");
  // Rebuilt only on a change, or a screen reader would repeat it at every poll.
  if (list.textContent !== alarms.join("")) {
    list.replaceChildren(...alarms.map((text) => element("li", text)));
  }
  document.body.classList.toggle("stale", stale);
  document.title = alarms.length ? `(${alarms.length}) ddeepc` : "ddeepc";
}

function showText(state) {
  const overdue = state.overdue ? ["No samples arrive, so the plant is not controlled."] : [];
  showAlarms([...overdue, ...state.alarms], state.overdue);
  byId("status").textContent = state.status;
  byId("events").replaceChildren(
    ...state.events.map(([at, text]) => element("li", element("time", at), text)));
  if (!state.signals.length) return;
  const gain = state.gain === null ? "" : ` The plant's gain is ${state.gain.toFixed(2)} times the model's.`;
  byId("controller").textContent = state.controller;
  byId("facts").textContent = `It samples every ${state.period} s, and is ${state.mode}.${gain}`;
  byId("limits").textContent = state.limits.join(", ") || "None.";
  byId("signals").replaceChildren(...state.signals.map((signal) => {
    const cells = [signal.name, ...signal.numbers.map(shown), signal.state];
    const row = element("tr", ...cells.map((text) => element("td", text)));
    row.classList.toggle("alarm", signal.alarm);
    return row;
  }));
}

function drawTrend(chart, state, index) {
  const samples = Number(byId("window").value), now = rows.at(-1)[0], signal = state.signals[index];
  const [seconds, unit] = [[3600, " h"], [60, " min"], [1, " s"]]
    .find(([each]) => each === 1 || samples * state.period > 5 * each);
  const time = (ticks) => ticks * state.period / seconds;
  // An empty point after each gap, so that no line is drawn across an outage.
  const recent = rows.filter((row) => row[0] >= now - samples).flatMap(
    (row, k, all) => (k && row[0] > all[k - 1][0] + 1 ? [[row[0] - 1], row] : [row]));
  const ahead = Math.min(state.plan?.rows.at(-1) ?? Infinity, samples / 2);
  const trace = (name, field, line, lasting) => {
    const x = recent.map((row) => time(row[0] - now));
    const y = recent.map((row) => row[index + 1]?.[field] ?? null);
    if (lasting) { x.push(time(ahead)); y.push(y.at(-1)); }
    return { name, x, y, mode: "lines", line: { width: 1.5, shape: "hv", ...line } };
  };
  const input = signal.kind === "input", limit = { color: colour("limit"), dash: "dash", width: 1 };
  const traces = [trace("low", LOW, limit, true), trace("high", HIGH, limit, true)];
  if (!input) traces.push(trace("set-point", WANTED, { color: colour("wanted") }, true));
  // A read-back tells of the period before it.
  traces.push(trace("measured", VALUE, { color: colour("value"), shape: input ? "vh" : "linear" }));
  if (state.plan?.columns[index]) {
    const line = { color: colour("plan"), dash: "dot", width: 2, shape: input ? "hv" : "linear" };
    traces.push({ name: "plan", x: state.plan.rows.map(time), y: state.plan.columns[index], mode: "lines", line });
  }
  Plotly.react(chart, traces, {
    margin: { l: 55, r: 10, t: 4, b: 24 }, showlegend: false, hovermode: "x", dragmode: false,
    xaxis: { range: [time(-samples), time(ahead)], ticksuffix: unit, zerolinecolor: "#8892a0" },
    yaxis: { zeroline: false },
  }, { displayModeBar: false, responsive: true });
}

function drawTrends(state) {
  const trends = byId("trends");
  state.signals.forEach((signal, index) => {
    if (!trends.children[index]) {
      const caption = element("figcaption", signal.name, " ", element("small", signal.kind));
      trends.append(element("figure", caption, element("div")));
    }
    drawTrend(trends.children[index].lastChild, state, index);
  });
}

async function poll() {
  let answer = null;
  try {
    const after = rows.at(-1)?.[0] ?? -1, signal = AbortSignal.timeout(PATIENCE);
    answer = await (await fetch(`state?after=${after}`, { signal })).json();
  } catch {
    showAlarms(["The loop does not answer. It may have stopped."], true);
  }
  setTimeout(poll, PAUSE);
  if (!answer) return;
  if (run && run !== answer.state.run) return location.reload();
  run = answer.state.run;
  rows = rows.concat(answer.rows).slice(-KEPT);
  showText(answer.state);
  byId("window").onchange = () => rows.length && drawTrends(answer.state);
  if (rows.length && (answer.rows.length || !byId("trends").children.length)) drawTrends(answer.state);
}

poll();
