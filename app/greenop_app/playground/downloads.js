// Files to take away.

import { element } from "./dom.js";

export function download(name, content) {
  const href = URL.createObjectURL(new Blob([content]));
  element("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

/** One line for each row, with a blank line between layers, and between the 2D slices of one. */
export function csv(layers) {
  const [{ shape }, lines] = [layers[0], []];
  const [rows, columns] = shape.length > 1 ? shape.slice(-2) : [shape[0], 1];
  for (const { values } of layers) {
    for (let row = 0; row * columns < values.length; row++) {
      if (lines.length && row % rows === 0) lines.push("\n");
      lines.push(`${values.subarray(row * columns, (row + 1) * columns).join(",")}\n`);
    }
  }
  return lines.join("");
}

/** NumPy's format, version 1.0, with a header of 128 bytes in all. Several layers get a first axis. */
export function npy(layers) {
  const shape = layers.length > 1 ? [layers.length, ...layers[0].shape] : layers[0].shape;
  const header = `{'descr': '<f8', 'fortran_order': False, 'shape': (${shape.join(", ")},)}`.padEnd(117);
  return new Blob([Uint8Array.of(0x93), "NUMPY", Uint8Array.of(1, 0, 118, 0), header, "\n", ...layers.map(({ values }) => values)]);
}
