// The exact answer, and the error of u against it.

import { call, unpack } from "./api.js";
import { brief } from "./dom.js";
import { isTransport } from "./problem.js";
import { shownValues } from "./views.js";

export const canCompare = ({ model, time }) => Boolean(model.problem) && !time;

/** Their layers, if they are wanted, and a sentence on the error. */
export async function comparison(problem, body, { shape, values }) {
  if (!problem.settings.compare || !canCompare(problem)) return [[], ""];
  const tol = Math.min(1e-7, (body.tol ?? 1) / 100);
  const reply = await call("apply", { ...body, outputs: undefined, method: "classical", tol }).catch((error) => error);
  if (!reply.u) return [[], `There is no exact answer to compare with. ${reply.message}`];
  const exact = { ...unpack(reply.u), role: "exact" };
  const error = { shape, values: values.map((value, k) => value - exact.values[k]), role: "error" };
  // As tol does, measure an elliptic u against its variation about the mean.
  const [misses, known] = [error, exact].map((layer) => shownValues(layer, problem).filter(Number.isFinite));
  const mean = isTransport(problem.model) ? 0 : known.reduce((sum, value) => sum + value / known.length, 0);
  const norm = (array, less) => array.reduce((sum, value) => Math.hypot(sum, value - less), 0);
  const share = norm(misses, 0) / (norm(known, mean) || norm(known, 0) || 1);
  return [[exact, error], `Against a classical solve to ${brief(tol)}, the error is ${brief(share, 2)}.`];
}
