// eta, f and u as lists of layers, which is how the page draws and edits any model's parts.
//
// A layer is one real field, or with the shape [] one number. It has a `role` (eta, f or u) and its
// part's `name`, if there are several. A complex part is two layers, each with its `half`.

import { pack, unpack } from "./api.js";

/** One field for a real array or number, and two for a complex one. */
function halvesOf(sent) {
  if (!sent.dtype) return [sent.real ?? sent, sent.imag ?? []].flat().map((number) => ({ shape: [], values: Float64Array.of(number) }));
  const { shape, values } = unpack(sent);
  return sent.dtype === "complex128" ? [0, 1].map((k) => ({ shape, values: values.filter((_, at) => at % 2 === k) })) : [{ shape, values }];
}

/** From what the server sent for one role: an array, or an object of them by name. */
export function layersOf(model, role, sent) {
  const parts = model.parts?.[role] ?? [{ name: null }];
  return parts.flatMap(({ name }) => {
    const halves = halvesOf(name === null ? sent : sent[name]);
    return halves.map((field, k) => ({ role, name, half: halves.length > 1 && ["real", "imaginary"][k], ...field }));
  });
}

/** The reverse. It is undefined where the model does without that role. */
export function packLayers(layers) {
  const parts = layers.flatMap((layer, k) => (layer.half === "imaginary" ? [] : [[layer.name, pack(layer, layer.half && layers[k + 1])]]));
  return parts.length > 1 ? Object.fromEntries(parts) : parts[0]?.[1];
}

export const labelOf = ({ role, name, half }) => `${role}${name ? `/${name}` : ""}${half ? ` (${half})` : ""}`;

export const isField = ({ shape }) => shape.length > 0;

export const isMedium = (layer) => layer.role === "eta" && isField(layer);
