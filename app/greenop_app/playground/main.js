// The problem on the page, its history, and what each control does.

import { currentU, readOut, redraw, show, slice, work } from "./answer.js";
import { apiKey, call } from "./api.js";
import { dab } from "./brush.js";
import { canCompare } from "./comparison.js";
import { $, element, numberBox, say } from "./dom.js";
import { csv, download, npy } from "./downloads.js";
import { shownAxes, tabulate, wholeCell } from "./fields.js";
import { FOLD_IDS } from "./folds.js";
import { isField, isMedium, labelOf } from "./layers.js";
import { panelOf } from "./panel.js";
import { aroundField, PRESETS, sampleOf, titleOf } from "./presets.js";
import { conducts, hasLines, hasWalls, isTransport, problemOf, request, SETTINGS, widthsOf } from "./problem.js";
import { openFile, showReading } from "./reading.js";
import { showWalls } from "./walls.js";

const MOST_UNDO_STEPS = 100;
const MOST_UNDO_CELLS = 2 ** 25;
const history = [];
let [models, problem, seed, stroke] = [[], null, 0, null];

const modelNamed = (name) => models.find((model) => model.name === name);
const tool = () => document.querySelector("[name=tool]:checked").value;
const stateOf = (id) => ($(id).type === "checkbox" ? "checked" : "value");

function report(error) {
  if (error.status !== 401) return say("notice", error.message);
  $("key-form").hidden = false;
  say("key-problem", apiKey() ? "The server did not accept that key." : "");
  $("key").focus();
}

const guarded = (action) => (event) => action(event).catch(report);

function showSlice() {
  const { shape } = problem;
  slice.axis = shape.length < 3 ? 0 : Number($("slice-axis").value);
  $("slice-index").max = shape[slice.axis] - 1;
  slice.index = $("slice-index").valueAsNumber;
  $("slice-place").value = `cell ${slice.index} of 0 to ${shape[slice.axis] - 1}`;
  const [down, across] = shownAxes(shape, slice).map((axis) => shape[axis] * widthsOf(problem)[axis]);
  $("fields").classList.toggle("tall", down > 0.8 * across);
}

/** A box for each part of eta that is one number. */
function showNumbers({ inputs }) {
  const box = (layer, index) => numberBox(labelOf(layer), { id: `number-${index}`, value: Number(layer.values[0].toPrecision(7)) }, (value) => {
    edit({ inputs: problem.inputs.with(index, { ...layer, values: Float64Array.of(value) }) });
  });
  $("numbers").replaceChildren(...inputs.flatMap((layer, index) => (layer.role === "eta" && !isField(layer) ? box(layer, index) : [])));
}

/** Bring every control into line with the problem. */
function present(next) {
  const [isNew, focused] = [next.origin !== problem?.origin, document.activeElement.id];
  const { model, shape, inputs, title, story, widths, time, settings } = (problem = next);
  for (const button of $("presets").children) button.setAttribute("aria-pressed", button.textContent === title);
  [$("story").textContent, $("model").value, $("widths").value] = [story, model.name, widths?.join(", ") ?? ""];
  $("equation").textContent = (time ? "storage ∂u/∂t " : "") + (model.equation ?? "This model learned from data, and has no equation.");
  for (const [id, value] of Object.entries(settings)) $(id)[stateOf(id)] = value;
  $("undo").disabled = !history.length;
  $("clear").disabled = !problem.sources.length;
  const f = inputs.some(({ role }) => role === "f");
  const needs = {
    equation: model.problem, conducts: conducts(model), walls: hasWalls(model), linear: model.dependence !== "nonlinear", time,
    f, sink: f && !isTransport(model), field: inputs.some(isField), slice: shape.length > 2, lines: hasLines(problem), compare: canCompare(problem),
  };
  for (const control of document.querySelectorAll("[data-needs]")) control.hidden = !needs[control.dataset.needs];
  if (isNew) {
    [$(needs.field ? "raise" : "read").checked, $("rate").value] = [true, problem.rate];
    Object.assign($("slice-index"), { max: shape[0] - 1, value: shape[0] >> 1 });
    if (time) Object.assign($("time"), { max: time.times.length - 1, value: time.times.length >> 1 });
    [$("slice-axis").value, $("effective").open] = [0, Boolean(problem.showsEffective)];
    $("readout").textContent = "Point at a picture to read its values.";
  }
  say("notice");
  showReading(problem);
  showNumbers(problem);
  showWalls(problem, (walls) => edit({ walls }));
  $(focused)?.focus({ preventScroll: true });
  showSlice();
  show(problem, isNew);
}

function remember() {
  if (problem) history.push(problem);
  const cells = () => [...new Set(history.flatMap(({ inputs }) => inputs.map(({ values }) => values)))].reduce((sum, { length }) => sum + length, 0);
  while (history.length > MOST_UNDO_STEPS || cells() > MOST_UNDO_CELLS) history.shift();
}

function edit(parts) {
  remember();
  present({ ...problem, ...parts });
}

/** Put another problem on the page, unless the page changes while its parts load. Its `origin` tells it, and its edits, from the others. */
async function begin(model, loading, parts) {
  const before = problem;
  const loaded = await loading;
  if (problem !== before) return;
  remember();
  present(problemOf({ model, settings: problem?.settings ?? SETTINGS, ...parts, ...loaded, origin: Symbol() }));
}

const beginSample = (model) => begin(model, sampleOf(model, seed++));

function undo() {
  if (history.length && !stroke) present(history.pop());
}

/** A model with an equation takes any grid with as many axes, and one of data takes only its own. */
function takes(model, shape) {
  if (model.problem) return model.shape.length === shape.length;
  return String(model.shape) === String(shape) && model.parts.eta.some(({ number }) => !number);
}

/** The user's own field stays if the model can take it. */
async function changeModel() {
  const model = modelNamed($("model").value);
  const { inputs, shape, widths, isOwn, file, options, report: notes } = problem;
  $("model").value = problem.model.name;
  if (isOwn && inputs.some(isMedium) && takes(model, shape)) {
    const story = file ? problem.story : "The field that you painted.";
    return begin(model, aroundField(model, { shape, values: inputs.find(isMedium).values }), { widths, isOwn, file, options, report: notes, story });
  }
  await beginSample(model);
  if (isOwn) say("notice", `${model.name} cannot take your field, so this is a sample of its own. Undo brings yours back.`);
}

/** A field from a file keeps the model, or takes the one of its family that has as many axes. */
async function beginFile({ eta, ...reading }) {
  const { model: last } = problem;
  const names = [last.name, last.name.replace(/\dd/, `${eta.shape.length}d`), `divergence-${eta.shape.length}d`];
  const model = names.map(modelNamed).find((found) => found && takes(found, eta.shape));
  if (!model) throw new Error(`This server has no model for a ${eta.shape.length}D field.`);
  const label = model.problem ? "eta" : labelOf({ role: "eta", ...model.parts.eta.find(({ number }) => !number) });
  await begin(model, aroundField(model, eta), { ...reading, isOwn: true, story: `${label} is your file ${reading.file.name}.` });
  if (!last.problem && model !== last) say("notice", `${last.name} takes no eta of ${eta.shape.join(" × ")} cells, so this is solved by ${model.name}.`);
}

/** A click on a source takes it away. A click elsewhere adds one, to the part of f that it is on or else the first. */
function toggleSource(cell, sign, clicked) {
  const reach = 0.02 * Math.max(...problem.shape);
  const isHit = (source) => Math.hypot(...source.cell.map((index, axis) => index - cell[axis])) <= reach;
  const others = problem.sources.filter((source) => !isHit(source));
  if (others.length < problem.sources.length) return edit({ sources: others });
  const input = Math.max(clicked, problem.inputs.findIndex(({ role }) => role === "f"));
  if ($("rate").reportValidity()) edit({ sources: [...others, { input, cell, rate: sign * $("rate").valueAsNumber }] });
}

/** A stroke paints on one copy of a layer, so it is undone as a whole. It leaves no gaps. */
function paint(cell) {
  const [{ layer, input, sign }, from] = [stroke, stroke.last ?? cell];
  const distance = Math.hypot(...cell.map((index, axis) => index - from[axis]));
  const dabs = stroke.last ? Math.floor(distance / Math.max(0.02 * Math.max(...layer.shape), 1)) : 1;
  if (!dabs) return;
  for (let k = 1; k <= dabs; k++) {
    dab(layer, cell.map((index, axis) => Math.round(from[axis] + ((index - from[axis]) * k) / dabs)), sign);
  }
  stroke.last = cell;
  present({ ...problem, inputs: problem.inputs.with(input, layer), isOwn: true });
}

/** The brush paints the input that it is on, and from an answer's picture the first. */
function point(event) {
  const figure = event.target.closest(".frame")?.closest("figure");
  const inView = figure && panelOf(figure).cellAt(event);
  if (!inView) return;
  const cell = wholeCell(problem.shape, slice, inView);
  const clicked = problem.inputs.indexOf(problem.inputs.filter(isField)[[...$("fields").children].indexOf(figure)]);
  if (event.type === "pointerdown" && event.button === 0 && event.isPrimary) {
    const sign = { raise: 1, lower: -1, source: 1, sink: -1 }[tool()];
    if (["source", "sink"].includes(tool())) toggleSource(cell, sign, clicked);
    if (["raise", "lower"].includes(tool())) {
      remember();
      const input = Math.max(clicked, problem.inputs.findIndex(isField));
      stroke = { sign, input, origin: problem.origin, layer: { ...problem.inputs[input], values: problem.inputs[input].values.slice() } };
      event.target.setPointerCapture(event.pointerId);
    }
  }
  if (stroke?.origin === problem.origin && event.isPrimary) paint(cell);
  readOut(cell);
}

function changeWidths() {
  const [given, { shape }] = [$("widths").value.split(/[\s,;x×]+/).filter(Boolean).map(Number), problem];
  const isValid = [0, 1, shape.length].includes(given.length) && given.every((width) => width > 1e-50 && width < 1e50);
  $("widths").setCustomValidity(isValid ? "" : `Give one positive width, or ${shape.length}: one for each axis.`);
  if ($("widths").reportValidity()) edit({ widths: given.length ? shape.map((_, axis) => given[axis] ?? given[0]) : null });
}

async function start() {
  ({ models } = await call("models"));
  $("key-form").hidden = true;
  if (problem) return present(problem);
  $("model").replaceChildren(...models.map(({ name }) => new Option(name)));
  const button = (title, onclick) => element("button", { type: "button", onclick }, title);
  const presets = PRESETS.filter(({ model }) => modelNamed(model)).map(({ title, model, make, settings }) => {
    return button(title, () => begin(modelNamed(model), make(), { title, settings: { ...SETTINGS, ...settings } }));
  });
  const own = models.filter((model) => !model.problem).map((model) => button(titleOf(model), guarded(() => beginSample(model))));
  $("presets").replaceChildren(...presets, ...own);
  $("main").hidden = false;
  if ($("presets").firstChild) $("presets").firstChild.click();
  else await beginSample(models[0]);
}

const on = (id, type, action) => $(id).addEventListener(type, action);
for (const type of ["pointerdown", "pointermove"]) on("fields", type, point);
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => (stroke = null));
for (const id of Object.keys(SETTINGS)) on(id, "change", () => edit({ settings: { ...problem.settings, [id]: $(id)[stateOf(id)] } }));
for (const id of FOLD_IDS) on(id, "toggle", () => (redraw(), work()));
for (const id of ["slice-axis", "slice-index", "time"]) on(id, "input", () => (showSlice(), redraw()));
on("widths", "change", changeWidths);
on("model", "change", guarded(changeModel));
on("sample", "click", guarded(() => beginSample(problem.model)));
on("undo", "click", undo);
on("clear", "click", () => edit({ sources: [] }));
on("back", "click", () => present(problem));
on("download-csv", "click", () => download("u.csv", csv(currentU())));
on("download-npy", "click", () => download("u.npy", npy(currentU())));
on("download-request", "click", () => download("request.json", JSON.stringify(request(problem))));
on("open", "click", () => $("file").click());
on("file", "change", () => {
  if ($("file").files[0]) openFile($("file").files[0], beginFile);
  $("file").value = "";
});
on("reading", "submit", (event) => {
  event.preventDefault();
  openFile(null, beginFile, $("options").value);
});
on("key-form", "submit", guarded(async (event) => {
  event.preventDefault();
  await start();
}));
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", (event) => {
  event.preventDefault();
  if (problem && event.dataTransfer.files[0]) openFile(event.dataTransfer.files[0], beginFile);
});
document.addEventListener("keydown", (event) => {
  const isTyping = event.target.matches("[type=text], [type=number], [type=password]");
  if (event.key === "z" && (event.ctrlKey || event.metaKey) && !isTyping) undo();
});
// This box has no height, so only a change of width redraws.
new ResizeObserver(() => problem && requestAnimationFrame(redraw)).observe($("ruler"));
start().catch(report);
