// The playground's state, and what each control does. Text reaches the page by textContent only.

import { call, hasKey, pack, setKey, unpack } from "./api.js";
import { showLevels } from "./levels.js";
import { Panel } from "./panel.js";
import { curl, python } from "./snippets.js";

const $ = (id) => document.getElementById(id);
const panels = Object.fromEntries(["eta", "f", "u", "error"].map((id) => [id, new Panel($(id))]));
const state = { models: [], model: null, eta: null, f: null, seed: 0, version: 0, levelsAreStale: true };
const url = new URL(".", location.href).href.replace(/\/$/, "");
let solving = false;

function report(error) {
  $("problem").textContent = error.message;
  $("problem").hidden = false;
  if (error.status === 401) $("key-form").hidden = false;
}

const guarded = (action) => (event) => action(event).catch(report);

function request() {
  const { name, problem, boundaries } = state.model;
  const body = { model: name, eta: pack(state.eta), f: pack(state.f) };
  if (problem) body.method = $("method").value;
  if (problem && body.method !== "learned") body.tol = Number($("tol").value);
  if (boundaries.length > 1) body.boundary = $("boundary").value;
  return body;
}

async function showAnswer(body) {
  const start = performance.now();
  const reply = await call("apply", body);
  const time = `${(performance.now() - start).toFixed(0)} ms`;
  const estimate = reply.error_estimate === null ? "unchecked" : `error estimate ${reply.error_estimate.toExponential(1)}`;
  $("status").textContent = `${reply.method}, ${estimate}, ${reply.iterations} iterations, ${time}`;
  $("problem").hidden = true;
  $("warnings").replaceChildren(...reply.warnings.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  const u = unpack(reply.u);
  panels.u.draw(u);
  return u;
}

async function showError(body, u) {
  const tol = Math.min(1e-6, (body.tol ?? 1) / 10);
  const exact = unpack((await call("apply", { ...body, method: "classical", tol })).u).values;
  const values = u.values.map((value, k) => value - exact[k]);
  const norm = (array) => array.reduce((sum, value) => Math.hypot(sum, value), 0);
  panels.error.draw({ shape: u.shape, values });
  $("true-error").textContent = `true error ${(norm(values) / norm(exact) || 0).toExponential(1)}`;
}

async function showOperator({ model, eta, boundary }) {
  state.levelsAreStale = false;
  try {
    const operator = await call("operator", { model, eta, boundary });
    const probes = operator.error_estimate === null ? "" : ` Error on probe sources: ${operator.error_estimate.toExponential(1)}.`;
    $("operator-note").textContent = `Root mean square over channels.${probes}`;
    showLevels($("levels"), operator);
  } catch (error) {
    $("operator-note").textContent = error.message;
    $("levels").replaceChildren();
  }
}

/** Show the inputs now, and their answer when it comes. One request is in flight at a time. */
async function update() {
  state.version++;
  panels.eta.draw(state.eta, true);
  panels.f.draw(state.f);
  panels.error.dim();
  $("true-error").textContent = state.model.problem ? "" : "no equation to compare with";
  if (solving) return;
  solving = true;
  for (let shown = 0; shown !== state.version; ) {
    shown = state.version;
    const body = request();
    $("curl").textContent = curl(url, hasKey());
    $("python").textContent = python(url, hasKey(), body);
    try {
      const u = await showAnswer(body);
      if (shown === state.version && state.model.problem) await showError(body, u).catch(report);
      if (shown === state.version && state.levelsAreStale) await showOperator(body);
    } catch (error) {
      $("status").textContent = "No answer.";
      panels.u.dim();
      report(error);
    }
  }
  solving = false;
}

function setEta(eta) {
  Object.assign(state, { eta, levelsAreStale: true });
  return update();
}

function pointSource(shape, cell) {
  const values = new Float64Array(shape.reduce((a, b) => a * b));
  values[cell.reduce((flat, index, axis) => flat * shape[axis] + index)] = 1;
  return { shape, values };
}

async function drawSample() {
  const name = $("model").value;
  const sample = await call(`models/${encodeURIComponent(name)}/sample?seed=${state.seed++}&encoding=base64`);
  if (name !== $("model").value) return;
  if (state.model?.name !== name) {
    state.model = state.models.find((model) => model.name === name);
    $("equation").textContent = state.model.equation ?? "An operator learned from data";
    $("boundary").replaceChildren(...state.model.boundaries.map((word) => new Option(word)));
    for (const id of ["method", "tol", "boundary"]) $(id).disabled = !state.model.problem;
  }
  state.f = unpack(sample.f);
  await setEta(unpack(sample.eta));
}

async function start() {
  state.models = (await call("models")).models;
  $("key-form").hidden = $("problem").hidden = true;
  $("model").replaceChildren(...state.models.map(({ name }) => new Option(name, name, false, name === "divergence-2d")));
  await drawSample();
}

async function openFile(file) {
  if (!file || !state.model) return;
  const suffix = /\.([a-z0-9]{1,8})$/i.exec(file.name)?.[1] ?? "txt";
  const { shape, values } = unpack((await call(`read?suffix=${suffix}`, file)).array);
  const axes = state.model.shape.length;
  const grid = shape.length > axes ? shape.filter((n) => n > 1) : shape;
  if (grid.length !== axes) throw new Error(`This file holds a ${shape.join(" × ")} array, but the model takes a ${axes}D field.`);
  state.f = pointSource(grid, grid.map((n) => n >> 1));
  await setEta({ shape: grid, values });
}

function paint(event) {
  if (!state.eta || !(event.buttons & 1)) return;
  const { shape, values } = state.eta;
  const [row, column] = [0, ...panels.eta.cellAt(event, shape)].slice(-2);
  const [columns, radius] = [shape.at(-1), 0.05 * Math.max(...shape)];
  const peak = values.reduce((most, value) => Math.max(most, Math.abs(value)), 0) || 1;
  const positive = values.every((value) => value >= 0);
  const painted = values.map((value, k) => {
    const distance = Math.hypot(Math.floor(k / columns) - row, (k % columns) - column) / radius;
    const strength = 0.35 * Number($("brush").value) * Math.exp(-(distance ** 2));
    return positive ? value * Math.exp(strength) : value + 0.3 * strength * peak;
  });
  setEta({ shape, values: painted });
}

function placeSource(panel, event) {
  if (!state.eta) return;
  state.f = pointSource(state.eta.shape, panel.cellAt(event, state.eta.shape));
  update();
}

function download() {
  const href = URL.createObjectURL(new Blob([JSON.stringify(request())], { type: "application/json" }));
  Object.assign(document.createElement("a"), { href, download: "request.json" }).click();
  URL.revokeObjectURL(href);
}

for (const type of ["pointerdown", "pointermove"]) panels.eta.canvas.addEventListener(type, paint);
for (const panel of [panels.f, panels.u]) panel.canvas.addEventListener("click", (event) => placeSource(panel, event));
for (const id of ["method", "tol"]) $(id).addEventListener("change", () => state.eta && update());
$("boundary").addEventListener("change", () => setEta(state.eta));
$("model").addEventListener("change", guarded(drawSample));
$("sample").addEventListener("click", guarded(drawSample));
$("download").addEventListener("click", () => state.eta && download());
$("file").addEventListener("change", guarded(() => openFile($("file").files[0])));
document.addEventListener("dragover", (event) => event.preventDefault());
document.addEventListener("drop", guarded(async (event) => {
  event.preventDefault();
  await openFile(event.dataTransfer.files[0]);
}));
$("key-form").addEventListener("submit", guarded(async (event) => {
  event.preventDefault();
  setKey($("key").value.trim());
  await start();
}));
start().catch(report);
