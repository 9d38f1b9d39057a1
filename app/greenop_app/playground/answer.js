// Keeping the answer in step with the problem. One request is in flight at a time.

import { apiKey, call, inOurTerms, unpack } from "./api.js";
import { comparison } from "./comparison.js";
import { $, brief, list, say } from "./dom.js";
import { flatIndex, rangeOf, sizeOf } from "./fields.js";
import { flowLines } from "./flowlines.js";
import { clearFolds, drawFolds, fillFold } from "./folds.js";
import { isField, labelOf, layersOf } from "./layers.js";
import { drawPanels } from "./panel.js";
import { isTransport, request, routeOf, widthsOf } from "./problem.js";
import { curl, python } from "./snippets.js";
import { letterOf, viewOf } from "./views.js";
import { showFlows } from "./walls.js";

const METHODS = { learned: "One pass of the network", refined: "Iterated by multigrid", classical: "Solved classically" };
const url = new URL(".", location.href).href.replace(/\/$/, "");

export const slice = { axis: 0, index: 0 };
let [wanted, answer, excuse, isWorking] = [null, null, "", false];

/** The layers of u, if they answer the problem that is on the page. */
export const currentU = () => (answer?.asked === wanted ? answer.u : null);

/** The layers of the answer that are drawn: all of them, or the one at the slider's time. */
const answerLayers = () => (answer.problem.time ? [answer.u[$("time").value]] : [...answer.u, ...answer.compared]);

/** One layer for each time, and all in the same colours. */
function layersInTime({ shape: [count, ...shape], values }) {
  const [size, range] = [sizeOf(shape), rangeOf(values)];
  return Array.from({ length: count }, (_, k) => ({ role: "u", shape, range, values: values.subarray(k * size, (k + 1) * size) }));
}

export function redraw() {
  const { problem } = wanted;
  const inputs = problem.inputs.filter(isField).map((layer) => viewOf(layer, problem, slice));
  const outputs = answer && answerLayers().map((layer) => viewOf(layer, answer.problem, slice));
  drawPanels($("fields"), [...inputs, ...(outputs ?? [{ role: "u", title: "u", excuse }])]);
  if (problem.time) $("time-shown").value = `t = ${brief(problem.time.times[$("time").value])} ${problem.names.time}`;
  drawFolds(slice);
}

export function readOut(cell) {
  const { problem } = wanted;
  const [{ shape }, widths] = [problem, widthsOf(problem)];
  const place = cell.map((index, axis) => `${letterOf(axis, shape)} = ${brief((index + 0.5) * widths[axis], 4)}`).reverse();
  const layers = [...problem.inputs.filter(isField), ...(currentU() ? answerLayers() : [])];
  const values = layers.map((layer) => `${labelOf(layer)} = ${brief(layer.values[flatIndex(shape, cell)], 5)}`);
  $("readout").textContent = `At ${place.join(", ")}: ${values.join(", ")}`;
}

function statusOf({ method, iterations, error_estimate: error, expected_error: expected, proved }, model, milliseconds) {
  const way = method === "refined" && isTransport(model) ? "Iterated with the network as preconditioner" : METHODS[method];
  const steps = iterations && method !== "learned" ? `, in ${iterations} iteration${iterations > 1 ? "s" : ""}` : "";
  const bound = error === null ? "The error was not checked" : `The ${proved ? "proved bound on the error" : "estimated error"} is ${brief(error, 2)}`;
  const usual = expected ? ` It is under ${brief(100 * expected, 2)}% in 19 of 20 such cases, if they are like the training data.` : "";
  return `${way}${steps} (${milliseconds.toFixed(0)} ms). ${bound}.${usual}`;
}

function forget(text) {
  [answer, excuse] = [null, text];
  showFlows(wanted.problem);
  list("warnings", []);
  $("status").textContent = "";
}

async function solve(asked) {
  const { problem } = asked;
  const [route, body, start] = [routeOf(problem), request(problem), performance.now()];
  $("curl").textContent = curl(url, apiKey(), route);
  $("python").textContent = python(url, apiKey(), route, body);
  const reply = await call(route, { ...body, encoding: "base64" });
  const status = statusOf(reply, problem.model, performance.now() - start);
  const lines = reply.flux && flowLines(reply.flux.map(unpack), problem.shape, widthsOf(problem), problem.sources);
  const u = problem.time ? layersInTime(unpack(reply.u)) : layersOf(problem.model, "u", reply.u).map((layer) => ({ ...layer, lines }));
  const [compared, verdict] = await comparison(problem, body, u[0]);
  if (asked.epoch !== wanted.epoch) return;
  answer = { asked, problem, u, compared };
  $("status").textContent = `${status} ${verdict}`;
  say("problem");
  list("warnings", reply.warnings.map((text) => inOurTerms(text)));
  showFlows(problem, reply.flows);
}

function showWork(isBusy) {
  isWorking = isBusy;
  $("workspace").setAttribute("aria-busy", isBusy);
  $("fields").classList.toggle("stale", !currentU());
  for (const id of ["download-csv", "download-npy"]) $(id).disabled = !currentU();
}

/** Ask for whatever is still missing: the answer, and then each open fold. */
export async function work() {
  if (isWorking || !wanted) return;
  for (let asked; (asked = wanted); redraw()) {
    showWork(true);
    if (!asked.isTried) {
      asked.isTried = true;
      await solve(asked).catch((error) => {
        if (asked !== wanted) return;
        forget("There is no answer.");
        say("problem", error.message);
        if (error.status === 401) $("key-form").hidden = false;
      });
    } else if (!currentU() || !(await fillFold(asked.problem, () => asked === wanted))) break;
  }
  showWork(false);
}

/** Show a problem now, and its answer when it comes. After a small edit, the last u stays till then. */
export function show(problem, isNew) {
  wanted = { problem, epoch: (wanted?.epoch ?? 0) + Number(isNew) };
  if (isNew) {
    forget("Solving…");
    say("problem");
  }
  clearFolds();
  showWork(isWorking);
  redraw();
  work();
}
