// C_eta, one picture for each array of each level.

import { unpack } from "./api.js";
import { sizeOf } from "./fields.js";
import { drawPanels } from "./panel.js";
import { viewOf } from "./views.js";

/** The root mean square over the first axis, which holds the channels. */
function overChannels({ shape, values }, first) {
  const cells = values.length / shape[0];
  const sums = new Float64Array(cells);
  for (let k = first * cells; k < values.length; k++) sums[k % cells] += values[k] ** 2;
  return { shape: shape.slice(1), values: sums.map((sum) => Math.sqrt(sum / (shape[0] - first))) };
}

function* waveletLevels({ form, arrays }) {
  // Channel 0 of Q is close to 1 everywhere; the others are how the wavelets adapt to eta.
  const parts = form.kind === "paper" ? [["blocks", "blocks", 0]] : [["d", "detail", 0], ["q", "wavelets", 1]];
  for (let level = 0; level < form.levels; level++) {
    for (const [name, title, first] of parts) {
      const field = overChannels(unpack(arrays[name + level]), first);
      yield [`Level ${level}: ${title}, ${field.shape.join(" × ")}`, field];
    }
  }
}

/** Each cell takes the total conductance of the node that it has been merged into. */
function* graphLevels({ shape, arrays }) {
  const values = (name) => (arrays[name] ? unpack(arrays[name]).values : []);
  let nodes = new Float64Array(sizeOf(shape)).map((_, cell) => cell);
  for (let level = 0; level === 0 || arrays[`ground${level}`]; level++) {
    const [totals, ends] = [values(`ground${level}`), values(`ends${level}`)];
    values(`links${level}`).forEach((link, k) => [ends[2 * k], ends[2 * k + 1]].forEach((end) => (totals[end] += link)));
    yield [`Level ${level}: ${totals.length.toLocaleString("en")} nodes`, { shape, values: nodes.map((node) => totals[node] || NaN) }];
    // The entry that starts from no node, whose index is one past the last, names the parent.
    const [entries, none] = [values(`entries${level}`), arrays[`ground${level + 1}`]?.shape[0]];
    const parents = new Float64Array(totals.length).fill(NaN);
    for (let k = 0; k < entries.length; k += 3) {
      if (entries[k + 1] === none && entries[k + 2] !== none) parents[entries[k]] = entries[k + 2];
    }
    nodes = nodes.map((node) => parents[node]);
  }
}

/** Draw them, and return a sentence that says what they show. */
export function showLevels(container, operator, problem, slice) {
  const isGraph = operator.form.kind === "graph";
  const levels = [...(isGraph ? graphLevels : waveletLevels)(operator)];
  const views = levels.map(([title, field]) => viewOf({ ...field, role: "level", title }, problem, slice));
  drawPanels(container, views.map((view) => ({ ...view, marks: [], closed: [] })));
  return isGraph
    ? "These are the levels of a multigrid cycle. Each merges cells that are strongly connected. A patch is one node, coloured by how well it conducts to its neighbours."
    : "Each level has half the cells of the last along each axis. The colour is the size of what the network stores there.";
}
