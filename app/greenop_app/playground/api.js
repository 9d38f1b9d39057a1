// Calls to the service. A field is {shape, values}, with values a typed array in C order.

let key = "";

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** The key stays in this page's memory only. */
export function setKey(value) {
  key = value;
}

export const hasKey = () => key !== "";

export async function call(path, body) {
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const payload = body instanceof Blob ? body : JSON.stringify(body);
  const response = await fetch(path, { method: body ? "POST" : "GET", headers, body: payload });
  const reply = await response.json().catch(() => ({}));
  if (!response.ok) {
    throw new ApiError(reply.error?.message ?? `The server answered ${response.status}.`, response.status);
  }
  return reply;
}

export function pack({ shape, values }) {
  const bytes = new Uint8Array(Float64Array.from(values).buffer);
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    text += String.fromCharCode(...bytes.subarray(start, start + 8192));
  }
  return { dtype: "float64", shape, data: btoa(text) };
}

export function unpack({ dtype, shape, data }) {
  const { buffer } = Uint8Array.from(atob(data), (character) => character.charCodeAt(0));
  return { shape, values: dtype === "float32" ? new Float32Array(buffer) : new Float64Array(buffer) };
}
