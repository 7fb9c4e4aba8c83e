// A patient's figure and diary form. The server thins each span anew, so zooming shows more.
"use strict";

const REDRAW_MS = 60000;
const LEGEND_ENTRY_PX = 195;
const facts = document.getElementById("standing").dataset;
const figure = document.getElementById("figure");
const notes = document.getElementById("notes");
const hasPlotly = new Promise((done) => document.addEventListener("DOMContentLoaded", done));
const chooser = document.getElementById("feature");
let view = {};
let drawing = null;
let drawn = { at: 0 };
let scored = null;

// Plotly's times are the patient's clock. They are counted as UTC only to do sums on them.
const toMs = (text) => Date.parse(`${text.slice(0, 10)}T${text.slice(11) || "00:00"}${text.length === 13 ? ":00" : ""}Z`);
const toText = (ms) => new Date(Math.min(Math.max(ms, -2e12), 7e12)).toISOString().slice(0, 19);

// If the legend does not fit its margin, Plotly makes room and draws everything again.
function legendPx({ data, layout }) {
  const entries = [...data, ...layout.shapes].filter((each) => each.showlegend).length;
  const columns = Math.floor((figure.clientWidth - layout.margin.l - layout.margin.r) / LEGEND_ENTRY_PX);
  return 20 + 19 * Math.ceil(entries / Math.max(columns, 1));
}

async function draw() {
  drawing?.abort();
  const own = (drawing = new AbortController());
  const timer = setTimeout(() => own.abort(), REDRAW_MS);
  const state = { at: Date.now(), stored: facts.stored, scored: facts.scored };
  figure.setAttribute("aria-busy", "true");
  try {
    const answer = await fetch(`${facts.url}/figure?${new URLSearchParams({ ...view, feature: chooser.value })}`, { signal: own.signal });
    if (!answer.ok) throw new Error(answer.statusText);
    const content = await answer.json();
    await hasPlotly;
    if (own !== drawing) return;
    // On a touch screen a drag must scroll the page.
    content.layout.dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
    content.layout.margin.t = legendPx(content);
    const isFirst = !figure.on;
    figure.style.height = `${content.layout.height}px`;
    await Plotly.react(figure, content.data, content.layout, {
      displayModeBar: false,
      doubleClick: false,
      responsive: true,
      showTips: false,
    });
    if (isFirst) listen();
    offer(content.features);
    notes.textContent = content.notes.join(" ");
    drawn = state;
  } catch {
    if (own === drawing) [notes.textContent, drawn] = ["The figure could not be brought up to date.", { at: 0 }];
  } finally {
    clearTimeout(timer);
    if (own === drawing) {
      drawing = null;
      figure.setAttribute("aria-busy", "false");
    }
  }
  score();
}

// Only where there is no room for all. An open list is not rebuilt under the pointer.
function offer(features) {
  const known = new Set([...chooser.options].map((each) => each.value));
  for (const name of features) if (!known.has(name)) chooser.add(new Option(name, name));
  chooser.parentElement.hidden = !chooser.length;
}
chooser.addEventListener("change", draw);

async function score() {
  if (scored === facts.scored) return;
  scored = facts.scored;
  const answer = await fetch(`${facts.url}/skill`).catch(() => null);
  const box = document.getElementById("skill");
  if (answer?.ok) box.innerHTML = await answer.text();
  else [box.textContent, scored] = ["The scores could not be worked out.", null];
  // Whoever reads the risk must also see whether it can be trusted.
  const verdicts = [...box.querySelectorAll("[data-model]")].map((each) => `${each.dataset.model}: ${each.textContent}`);
  document.getElementById("record").textContent = verdicts.join("\n");
}

function show(wanted) {
  view = wanted;
  for (const button of document.querySelectorAll("[data-days]")) {
    button.setAttribute("aria-pressed", !view.start && button.dataset.days === (view.days ?? ""));
  }
  draw();
}

function move(shift, scale) {
  const [start, end] = (view.start ? [view.start, view.end] : figure.layout.xaxis.range).map(toMs);
  const middle = (start + end) / 2 + shift * (end - start);
  const half = Math.max((scale * (end - start)) / 2, 60000);
  show({ start: toText(middle - half), end: toText(middle + half) });
}

function listen() {
  figure.on("plotly_relayout", (change) => {
    if (!Object.keys(change).some((key) => /^xaxis2?\.range/.test(key))) return;
    const [start, end] = figure.layout.xaxis.range.map((edge) => toText(toMs(edge)));
    show({ start, end });
  });
  figure.on("plotly_click", ({ points: [point] }) => {
    if (point?.customdata) location.assign(`${facts.url}/blocks/${point.customdata}`);
  });
}

document.addEventListener("click", ({ target }) => {
  const { days, shift, scale } = target.closest("button")?.dataset ?? {};
  if (days !== undefined) show(days ? { days } : {});
  else if ((shift || scale) && figure.layout) move(Number(shift ?? 0), Number(scale ?? 1));
});

document.addEventListener("refreshed", () => {
  const hasChanged = drawn.stored !== facts.stored || drawn.scored !== facts.scored;
  if (!drawing && (hasChanged || Date.now() - drawn.at > REDRAW_MS)) draw();
});

const form = document.getElementById("attack");
const fields = form.elements;
const logged = document.getElementById("logged");

// By the server's clock and the patient's zone: the tablet may have others.
fields.now.addEventListener("click", () => {
  [fields.date.value, fields.time.value] = facts.now.slice(0, 16).split("T");
  fields.offset.value = facts.now.slice(16);
});
for (const field of [fields.date, fields.time]) field.addEventListener("input", () => (fields.offset.value = ""));

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const [date, time] = [fields.date.value, fields.time.value];
  [logged.className, logged.textContent] = ["", "Logging…"];
  try {
    const { status } = await post(`/api/v1${facts.url}/diary`, { onset: time ? `${date}T${time}${fields.offset.value}` : date });
    logged.textContent = `${status === 201 ? "Logged" : "Already in the diary"}: ${date}, ${time || "time unknown"}.`;
    form.reset();
    fields.offset.parentElement.hidden = true;
  } catch (error) {
    [logged.className, logged.textContent] = ["notice", `Not logged: ${error.message.replace(/^onset: /, "")}`];
    if (error.message.includes("offset")) fields.offset.parentElement.hidden = false;
  }
});

draw();
