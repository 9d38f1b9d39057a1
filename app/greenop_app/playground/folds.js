// The parts of the page that fold away. Each asks the server only while it is open.

import { call } from "./api.js";
import { $, brief, element, say } from "./dom.js";
import { download } from "./downloads.js";
import { sizeOf } from "./fields.js";
import { showLevels } from "./levels.js";
import { mediumRequest, operatorRequest } from "./problem.js";
import { letterOf } from "./views.js";

const MOST_OPERATOR_CELLS = 150_000;

// Each of these asks the server, and returns a function that draws the reply for a slice.

async function effective(problem) {
  const reply = await call("effective", { ...mediumRequest(problem), tol: Number(problem.settings.tol) });
  const rows = reply.axes.map((axis, k) => [
    letterOf(axis, problem.shape), brief(reply.conductivity[k], 4),
    reply.tortuosity[k] === null ? "no path" : brief(reply.tortuosity[k], 4),
    reply.lower[k] > 0 ? brief(Math.max(0, reply.upper[k] / reply.lower[k] - 1), 2) : "0",
  ]);
  return () => {
    $("effective-rows").replaceChildren(...rows.map((row) => element("tr", {}, ...row.map((text) => element("td", {}, text)))));
    return "";
  };
}

async function operator(problem) {
  if (sizeOf(problem.shape) > MOST_OPERATOR_CELLS) throw new Error("This grid is too large to show its C_eta here.");
  const reply = await call("operator", { ...operatorRequest(problem), encoding: "base64" });
  const probes = reply.error_estimate === null ? [] : [`The operator's error on test sources is ${brief(reply.error_estimate, 2)}.`];
  return (slice) => {
    $("download-operator").onclick = () => download("operator.json", JSON.stringify(reply));
    return [showLevels($("levels"), reply, problem, slice), ...probes, ...reply.warnings].join(" ");
  };
}

const FOLDS = { effective, operator };
const drawings = new Map();

export const FOLD_IDS = Object.keys(FOLDS);

export const clearFolds = () => drawings.clear();

/** A fold's body shows only the reply for the problem that is on the page. */
export function drawFolds(slice) {
  for (const id of FOLD_IDS) {
    const { draw, excuse } = drawings.get(id) ?? {};
    $(`${id}-body`).hidden = !draw;
    say(`${id}-note`, draw && $(id).open ? draw(slice) : excuse);
  }
}

/** Fill in the first open fold that is empty, and return whether there was one. */
export async function fillFold(problem, isCurrent) {
  const id = FOLD_IDS.find((name) => $(name).open && !$(name).hidden && !drawings.has(name));
  if (!id) return false;
  say(`${id}-note`, "Working…");
  const drawing = await FOLDS[id](problem).then((draw) => ({ draw }), (error) => ({ excuse: error.message }));
  if (isCurrent()) drawings.set(id, drawing);
  return true;
}
