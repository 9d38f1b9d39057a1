// The controls for each wall, and what flows through it.

import { $, brief, element, numberBox, say } from "./dom.js";
import { hasWalls, isTransport, sidesOf } from "./problem.js";

// For each kind of wall, its words, and the label of each of its numbers.
const ELLIPTIC = {
  closed: ["closed", {}],
  value: ["held at", { value: "u" }],
  flux: ["given inflow", { value: "per area" }],
  film: ["film", { value: "u outside", transfer: "transfer" }],
  periodic: ["wraps round", {}],
};
const LIT = {
  vacuum: ["dark", {}],
  beam: ["sunlight", { value: "flux", angle: "angle (°)" }],
  diffuse: ["diffuse light", { value: "intensity" }],
};
const DEFAULTS = { value: 1, transfer: 1, angle: 0 };
const RANGES = { transfer: { min: 0 }, angle: { min: 0, max: 89.9 } };
const NAMES = [["front", "back"], ["top", "bottom"], ["left", "right"]];

const nameOf = (side, shape) => NAMES.at(Number(side[0]) - shape.length)[Number(side[1] === "+")];

/** An axis wraps round at both of its ends or at neither. */
function withWall(walls, side, wall) {
  const opposite = side[0] + (side[1] === "-" ? "+" : "-");
  const wasPeriodic = walls[opposite]?.kind === "periodic";
  return { ...walls, [side]: wall, [opposite]: wall.kind === "periodic" ? wall : wasPeriodic ? undefined : walls[opposite] };
}

function row(problem, side, onChange) {
  const kinds = isTransport(problem.model) ? LIT : ELLIPTIC;
  const wall = { kind: Object.keys(kinds)[0], ...DEFAULTS, ...problem.walls[side] };
  const change = (part) => onChange(withWall(problem.walls, side, { ...wall, ...part }));
  const name = nameOf(side, problem.shape);
  const options = Object.entries(kinds).map(([kind, [words]]) => new Option(words, kind, false, kind === wall.kind));
  const select = element("select", { id: `${name}-kind`, onchange: () => change({ kind: select.value }) }, ...options);
  const inputs = Object.entries(kinds[wall.kind][1]).map(([part, label]) => {
    return numberBox(label, { id: `${name}-${part}`, value: wall[part], ...RANGES[part] }, (value) => change({ [part]: value }));
  });
  const flow = element("output", { id: `${name}-flow` });
  return element("div", { className: "wall" }, element("label", {}, `${name} (${side})`, select), ...inputs, flow);
}

export function showWalls(problem, onChange) {
  const sides = hasWalls(problem.model) ? sidesOf(problem.shape) : [];
  $("walls").replaceChildren(...sides.map((side) => row(problem, side, onChange)));
}

/** Where the light goes, if one wall's beam or diffuse light is all that there is. */
function lightShares({ walls, sources, inputs: [, f] }, flows) {
  const lit = ["0-", "0+"].filter((side) => ["beam", "diffuse"].includes(walls[side]?.kind) && walls[side].value > 0);
  if (lit.length !== 1 || sources.length || f.values.some(Boolean)) return "";
  const { kind, value, angle } = walls[lit[0]];
  const arriving = value * (kind === "beam" ? Math.cos((angle * Math.PI) / 180) : Math.PI);
  const [entering, leaving] = [flows[lit[0]], -flows[lit[0] === "0-" ? "0+" : "0-"]];
  const percent = (flow) => `${Math.max(0, (100 * flow) / arriving).toFixed(1)}%`;
  return `${percent(arriving - entering)} of the light is reflected, ${percent(leaving)} passes through and ${percent(entering - leaving)} is absorbed.`;
}

/** Write each flow beside its wall, and sum them up in a sentence. With no flows, clear both. */
export function showFlows(problem, flows = {}) {
  const amount = (flow) => `${brief(Math.abs(flow), 4)} ${problem.names.flow ?? ""}`.trim();
  const parts = [];
  for (const output of $("walls").querySelectorAll("output")) output.value = "";
  for (const [side, flow] of Object.entries(flows).filter(([, flow]) => flow !== 0)) {
    const name = nameOf(side, problem.shape);
    $(`${name}-flow`).value = `${amount(flow)} ${flow > 0 ? "in" : "out"}`;
    parts.push(`${amount(flow)} ${flow > 0 ? "enters" : "leaves"} at the ${name}`);
  }
  const light = parts.length && isTransport(problem.model) && lightShares(problem, flows);
  say("flows", light || (parts.length ? `Flow: ${parts.join("; ")}.` : ""));
}
