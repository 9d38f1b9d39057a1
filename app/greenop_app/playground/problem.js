// A problem as the page holds it, and its request. A change makes a new one, so undo is a list.
//
// It has a `model` (an entry of /models), the grid's `shape`, `inputs` (the layers of eta and then
// of f), point `sources`, `walls` by side, the cells' `widths`, `time` if it evolves, the `settings`
// of the controls with those ids, and words for the reader: `story`, `names` and `units`.

import { flatIndex, rangeOf, sizeOf, tabulate } from "./fields.js";
import { isField, packLayers } from "./layers.js";

const MOST_CELLS_WITH_LINES = 300_000;

export const SETTINGS = { method: "auto", tol: "1e-4", lines: true, compare: false };

export const isTransport = (model) => model.boundaries.includes("vacuum");

export const conducts = (model) => model.keys.includes("anisotropy");

export const hasWalls = (model) => model.keys.includes("boundary") && !(isTransport(model) && model.shape.length > 1);

export const hasLines = ({ model, shape, time }) => model.outputs.includes("flux") && !time && shape.length === 2 && sizeOf(shape) <= MOST_CELLS_WITH_LINES;

export const sidesOf = (shape) => [...shape.keys()].flatMap((axis) => [`${axis}-`, `${axis}+`]);

export const widthsOf = ({ shape, widths }) => widths ?? shape.map(() => 1 / Math.max(...shape));

/** The least and greatest value that the brush may give a layer. A model of data knows no others than its range. */
function limitsOf({ role, values }, model) {
  const [low, high] = rangeOf(values);
  if (!model.problem && high > low) return [low, high];
  const spread = high - low || Math.abs(high) || 1;
  return low < 0 || role === "f" ? [low - spread, high + spread] : low > 0 ? [low / 10, 10 * high] : [0, high || 1];
}

/** A whole problem from the parts that are given. One field `eta` and a number `f` may stand for `inputs`. */
export function problemOf({ eta, f = 0, inputs = [{ ...eta, role: "eta" }, { ...tabulate([], () => f), role: "f" }], ...parts }) {
  const { shape } = inputs.find(isField) ?? parts.model;
  const layers = inputs.map((layer) => ({ ...layer, limits: limitsOf(layer, parts.model) }));
  return { shape, inputs: layers, sources: [], walls: {}, widths: null, names: {}, rate: 1, ...parts };
}

function boundary({ walls, shape }) {
  const sides = {};
  for (const side of sidesOf(shape)) {
    const { kind, value, transfer, angle } = walls[side] ?? {};
    if (kind === "periodic") sides[side[0]] = kind;
    if (kind === "value" || kind === "diffuse") sides[side] = value;
    if (kind === "flux") sides[side] = { flux: value };
    if (kind === "film") sides[side] = { value, transfer };
    if (kind === "beam") sides[side] = { beam: value, cosine: Math.cos((angle * Math.PI) / 180) };
  }
  return sides;
}

/** An equation's f is given for each unit of volume, so a point source's rate is spread over its cell. */
function withSources(layer, index, problem) {
  const { shape, model } = problem;
  const sources = problem.sources.filter(({ input }) => input === index);
  if (!sources.length) return layer;
  const values = isField(layer) ? layer.values.slice() : new Float64Array(sizeOf(shape)).fill(layer.values[0]);
  const volume = model.problem ? sizeOf(widthsOf(problem)) : 1;
  for (const { cell, rate } of sources) values[flatIndex(shape, cell)] += rate / volume;
  return { ...layer, shape, values };
}

/** The keys that describe the medium alone. */
export function mediumRequest({ model, shape, inputs, widths, absorption }) {
  const body = { model: model.name, eta: packLayers(inputs.filter(({ role }) => role === "eta")), absorption };
  if (widths) body.extent = widths.map((width, axis) => Number((width * shape[axis]).toPrecision(15)));
  return body;
}

export function operatorRequest(problem) {
  return { ...mediumRequest(problem), ...(hasWalls(problem.model) && { boundary: boundary(problem) }) };
}

export const routeOf = ({ time }) => (time ? "evolve" : "apply");

/** The body for that route. It asks for no output that is not shown, since each rules out the network or a proof. */
export function request(problem) {
  const { model, inputs, time, walls, settings: { method, tol, lines } } = problem;
  const f = inputs.map((layer, index) => withSources(layer, index, problem)).filter(({ role }) => role === "f");
  const body = { ...operatorRequest(problem), f: packLayers(f), ...time };
  if (!model.problem) return body;
  const isOpen = isTransport(model) || Object.values(walls).some((wall) => ["value", "flux", "film"].includes(wall?.kind));
  const outputs = model.outputs.filter((name) => (name === "flows" ? isOpen && !time : lines && hasLines(problem)));
  return { ...body, method, ...(method !== "learned" && { tol: Number(tol) }), ...(outputs.length && { outputs }) };
}
