// C_eta, one picture for each array of each level.

import { unpack } from "./api.js";
import { Panel } from "./panel.js";

/** The root mean square over the first axis, which holds the channels. */
function overChannels({ shape, values }, first = 0) {
  const cells = values.length / shape[0];
  const sums = new Float64Array(cells);
  for (let k = first * cells; k < values.length; k++) sums[k % cells] += values[k] ** 2;
  return { shape: shape.slice(1), values: sums.map((sum) => Math.sqrt(sum / (shape[0] - first))) };
}

export function showLevels(container, { form, arrays }) {
  container.replaceChildren();
  // Channel 0 of Q is close to 1 everywhere; the others are how the wavelets adapt to eta.
  const parts = form.kind === "paper" ? [["blocks", "blocks", 0]] : [["d", "D", 0], ["q", "Q", 1]];
  for (let level = 0; level < form.levels; level++) {
    for (const [name, title, first] of parts) {
      const field = overChannels(unpack(arrays[name + level]), first);
      Panel.add(container, `${title}${level}, ${field.shape.join(" × ")}`).draw(field, true);
    }
  }
  if (arrays.coarse?.shape.length === 2) {
    Panel.add(container, "coarse block").draw(unpack(arrays.coarse));
  } else if (arrays.coarse_diagonals) {
    const [diagonals, places] = [arrays.coarse_diagonals, arrays.coarse_places].map(unpack);
    const shape = arrays[`d${form.levels - 1}`].shape.slice(1);
    Panel.add(container, "coarse diagonal").draw({ shape, values: places.values.map((k) => diagonals.values[k]) }, true);
  }
}
