// Painting a layer.

import { cellOf, flatIndex, sizeOf } from "./fields.js";

/**
 * Raise (sign 1) or lower (sign -1) a layer in place around a cell, but not past its limits. Where the
 * lower limit is 0, as in a pore image, the brush has a hard edge and goes straight to a limit.
 */
export function dab({ shape, values, limits: [low, high] }, centre, sign) {
  const radius = Math.max(0.035 * Math.max(...shape), 0.6);
  const corner = centre.map((index) => Math.max(0, index - Math.ceil(2 * radius)));
  const box = centre.map((index, axis) => Math.min(shape[axis], index + Math.ceil(2 * radius) + 1) - corner[axis]);
  for (let inBox = 0; inBox < sizeOf(box); inBox++) {
    const cell = cellOf(box, inBox).map((index, axis) => corner[axis] + index);
    const k = flatIndex(shape, cell);
    const distance = Math.hypot(...cell.map((index, axis) => index - centre[axis])) / radius;
    const strength = sign * Math.exp(-(distance ** 2));
    if (low === 0) {
      if (distance <= 1) values[k] = sign > 0 ? high : 0;
    } else {
      const painted = low > 0 ? values[k] * (high / low) ** (strength / 8) : values[k] + (strength * (high - low)) / 16;
      values[k] = Math.min(Math.max(painted, low), high);
    }
  }
}
