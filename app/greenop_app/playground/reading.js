// Opening the user's file: the server reads it, and asks when it has more than one reading.

import { call, inOurTerms, unpack } from "./api.js";
import { $, element, list, say } from "./dom.js";
import { sizeOf } from "./fields.js";

const MOST_CELLS = 2 ** 22;
let [latest, attempts] = [null, 0];

async function fieldOf(file, options) {
  const suffix = /\.([a-z0-9]{1,8})$/i.exec(file.name)?.[1] ?? "txt";
  const reply = await call(`read?${new URLSearchParams({ suffix, options })}`, file);
  const long = reply.array.shape.filter((n) => n > 1);
  const shape = long.length ? long : [1];
  if (shape.length > 3) throw new Error(`It holds a ${shape.join(" × ")} array. Save one 1D, 2D or 3D field.`);
  if (sizeOf(shape) > MOST_CELLS) {
    throw new Error(`It has ${shape.join(" × ")} cells, and this page takes 4 million. The command greenop solve takes more.`);
  }
  return { eta: { ...unpack(reply.array), shape }, report: reply.report.map((text) => inOurTerms(text)) };
}

function showQuestion(error, onField) {
  say("file-problem", `${latest.name} was not opened. ${error.message}`);
  $("choices").replaceChildren(...(error.choices ?? []).map(({ options, meaning }) => {
    const onclick = () => openFile(latest, onField, [$("options").value, options].filter(Boolean).join(":"));
    return element("button", { type: "button", onclick }, `${options}: ${meaning}`);
  }));
  list("report", []);
  [$("reading").hidden, $("back").hidden, $("workspace").hidden] = [false, false, true];
}

/** Show how the problem's file was read, if it has one, in place of any question. */
export function showReading({ file, options = "", report = [] }) {
  [latest, $("options").value] = [file, options];
  attempts++;
  say("file-problem");
  list("report", report);
  $("choices").replaceChildren();
  [$("reading").hidden, $("back").hidden, $("workspace").hidden] = [!file, true, false];
}

/** Read a file, or else the last one, and hand {file, options, eta, report} to `onField`. */
export async function openFile(chosen, onField, options = "") {
  const [file, attempt] = [chosen ?? latest, ++attempts];
  say("opening", `Reading ${file.name}…`);
  try {
    const field = await fieldOf(file, options.trim().replace(/^:/, ""));
    if (attempt === attempts) await onField({ file, options, ...field });
  } catch (error) {
    if (attempt !== attempts) return;
    [latest, $("options").value] = [file, options];
    showQuestion(error, onField);
  } finally {
    say("opening");
  }
}
