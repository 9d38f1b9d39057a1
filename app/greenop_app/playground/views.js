// A layer of the problem, as a panel takes it.

import { rangeOf, shownAxes, sliceOf } from "./fields.js";
import { labelOf } from "./layers.js";
import { conducts, hasWalls, isTransport, widthsOf } from "./problem.js";

const MEANINGS = { exact: "a classical solve", error: "u − exact" };

export const letterOf = (axis, shape) => "zyx".at(axis - shape.length);

/** Its values, with NaN in the cells that conduct nothing. An eta of two values, and a level, show them all. */
export function shownValues({ role, values }, { model, inputs: [eta] }) {
  const peak = role === "eta" && rangeOf(values)[1];
  if (!conducts(model) || role === "level" || (role === "eta" && values.every((value) => value === 0 || value === peak))) return values;
  return values.map((value, k) => (eta.values[k] === 0 ? NaN : value));
}

/** Its slice, with the colours of the whole, and the sources and closed walls that lie in it. */
export function viewOf(layer, problem, slice) {
  const { model, shape, walls, units } = problem;
  const [axes, widths, meaning] = [shownAxes(shape, slice), widthsOf(problem), { ...MEANINGS, ...problem.names }[layer.role]];
  const values = shownValues(layer, problem);
  const sources = problem.sources.filter(({ input }) => layer.role !== "f" || labelOf(problem.inputs[input]) === labelOf(layer));
  const inView = sources.filter(({ cell }) => shape.length < 3 || cell[slice.axis] === slice.index);
  const isClosed = (side) => hasWalls(model) && !isTransport(model) && (walls[side]?.kind ?? "closed") === "closed";
  const closed = axes.flatMap((axis) => [isClosed(`${axis}-`), isClosed(`${axis}+`)]);
  // A level of the operator may have fewer cells than the grid.
  const index = Math.floor((slice.index * layer.shape[slice.axis]) / shape[slice.axis]);
  return {
    title: labelOf(layer) + (meaning ? `: ${meaning}` : ""), units, range: rangeOf(values), ...layer,
    field: sliceOf({ ...layer, values }, { ...slice, index }),
    lengths: axes.map((axis) => shape[axis] * widths[axis]),
    letters: axes.map((axis) => letterOf(axis, shape)),
    marks: inView.map(({ cell, rate }) => ({ cell: axes.map((axis) => cell[axis]), rate })),
    closed: axes.length === 1 ? [false, false, ...closed] : closed,
  };
}
