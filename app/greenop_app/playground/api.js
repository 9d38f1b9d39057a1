// Calls to the service. A field is {shape, values}, with values a typed array in C order.

import { $ } from "./dom.js";

const TYPES = {
  float64: Float64Array, float32: Float32Array, int32: Int32Array,
  uint16: Uint16Array, uint8: Uint8Array, bool: Uint8Array, complex128: Float64Array,
};
// The server advises in the terms of JSON and the command line. These are the page's own.
const CURES = [
  [/To hold the walls at zero, set boundary to "dirichlet"/, 'Under Walls, set one to "held at"'],
  [/After the file's name, add '?:.*/, "Choose one below."],
  [/After the file's name, add/, "In the reading options, write"],
  [/add :(\S+) after the file's name/, "write $1 in the reading options"],
  [/with phases, as in '([^']*)'/, "in the reading options, as in phases=$1"],
  [/Use apply instead.*/, "The answer above does not need it."],
];
const failure = (message, status, choices) => Object.assign(new Error(message), { status, choices });

/** The key stays in its box on this page, and is stored nowhere. */
export const apiKey = () => $("key").value.trim();

export function inOurTerms(message, hasChoices = false) {
  const cures = CURES.filter(([, ours]) => hasChoices || ours !== "Choose one below.");
  return cures.reduce((text, [theirs, ours]) => text.replace(theirs, ours), message);
}

export async function call(path, body) {
  const key = apiKey();
  if (/[^ -~]/.test(key)) throw failure("A key holds only plain characters.", 401);
  const headers = { "X-Greenop-Operator-Versions": "1, 2, 3", ...(key && { Authorization: `Bearer ${key}` }) };
  const payload = body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(path, { method: body ? "POST" : "GET", headers, body: payload }).catch(() => {
    throw failure("The server cannot be reached. Check that greenop serve is still running.", 0);
  });
  const reply = await response.json().catch(() => null);
  if (response.ok && reply) return reply;
  const { message = `The server answered ${response.status}, but not as greenop does.`, choices = [] } = reply?.error ?? {};
  const text = response.status === 503 ? "The server is busy. Try again in a moment." : message;
  throw failure(inOurTerms(text, choices.length > 0), response.status, choices);
}

function base64(bytes) {
  if (bytes.toBase64) return bytes.toBase64();
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    text += String.fromCharCode(...bytes.subarray(start, start + 8192));
  }
  return btoa(text);
}

const bytesOf = (data) => Uint8Array.fromBase64?.(data) ?? Uint8Array.from(atob(data), (letter) => letter.charCodeAt(0));

/** With an imaginary field, the array is complex, and the two take turns in its data. */
export function pack({ shape, values }, imaginary) {
  if (!shape.length && !imaginary) return values[0];
  const data = imaginary ? new Float64Array(2 * values.length).map((_, k) => (k % 2 ? imaginary.values : values)[k >> 1]) : values.slice();
  return { dtype: imaginary ? "complex128" : "float64", shape, data: base64(new Uint8Array(data.buffer)) };
}

export function unpack({ dtype, shape, data }) {
  return { shape, values: new Float64Array(new TYPES[dtype](bytesOf(data).buffer)) };
}
