// From values to colours.

const PALETTES = {
  eta: [[0, 34, 78], [65, 77, 107], [124, 123, 120], [188, 175, 111], [254, 232, 56]],
  u: [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]],
  signed: [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]],
};
const NOTHING = [205, 205, 205];

/** How a view's values are shown. What it is of picks the palette, so that no edit can change that. */
export function scaleFor({ range: [low, high], role, half }) {
  const [signed, isMedium] = [role === "error" || Boolean(half), ["eta", "level"].includes(role)];
  if (signed) [low, high] = [Math.min(low, -high), Math.max(-low, high)];
  const logarithmic = isMedium && low > 0 && high > 20 * low;
  const [bend, stops] = [logarithmic ? Math.log : (x) => x, PALETTES[signed ? "signed" : isMedium ? "eta" : "u"]];
  const level = (value) => (high > low ? (bend(value) - bend(low)) / (bend(high) - bend(low)) : 0.5);
  function colourAt(share) {
    const x = Math.min(Math.max(share, 0), 1) * (stops.length - 1);
    const k = Math.min(Math.floor(x), stops.length - 2);
    return stops[k].map((from, c) => from + (x - k) * (stops[k + 1][c] - from));
  }
  const colour = (value) => (Number.isNaN(value) ? NOTHING : colourAt(level(value)));
  return { low, high, logarithmic, level, colour, colourAt };
}

export function paintCells(canvas, rows, columns, colourOf) {
  [canvas.height, canvas.width] = [rows, columns];
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let k = 0; k < rows * columns; k++) image.data.set(colourOf(k), 4 * k);
  canvas.getContext("2d").putImageData(image, 0, 0);
}
