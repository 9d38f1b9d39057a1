// One field on a canvas, with its colour bar.

const SEQUENTIAL = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const DIVERGING = [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]];
const CURVE_PIXELS = 480;

function colour(stops, t) {
  const x = Math.min(Math.max(t || 0, 0), 1) * (stops.length - 1);
  const k = Math.min(Math.floor(x), stops.length - 2);
  return stops[k].map((low, c) => low + (x - k) * (stops[k + 1][c] - low));
}

function paintCells(canvas, rows, columns, colourOf) {
  [canvas.height, canvas.width] = [rows, columns];
  const image = new ImageData(columns, rows);
  for (let k = 0; k < rows * columns; k++) image.data.set([...colourOf(k), 255], 4 * k);
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function paintCurve(canvas, count, stops, levelOf) {
  canvas.width = canvas.height = CURVE_PIXELS;
  const context = canvas.getContext("2d");
  const point = (k) => [((k + 0.5) / count) * CURVE_PIXELS, (0.96 - 0.92 * levelOf(k)) * CURVE_PIXELS];
  for (let k = 0; k < count; k++) {
    context.fillStyle = `rgb(${colour(stops, levelOf(k)).join(" ")})`;
    context.fillRect((k / count) * CURVE_PIXELS, point(k)[1], CURVE_PIXELS / count + 1, CURVE_PIXELS);
    context.lineTo(...point(k));
  }
  context.lineWidth = 2;
  context.stroke();
}

function element(tag, parent, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

const label = (x) => (x === 0 || (Math.abs(x) >= 0.01 && Math.abs(x) < 1e4) ? x.toPrecision(3) : x.toExponential(1));

export class Panel {
  constructor(figure) {
    this.figure = figure;
    this.canvas = element("canvas", figure, "field");
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", figure.textContent);
    this.bar = element("canvas", figure, "bar");
    const range = element("div", figure, "range");
    this.labels = [0, 1, 2].map(() => element("span", range));
  }

  /** A new figure with a caption, at the end of `parent`. */
  static add(parent, caption) {
    const figure = element("figure", parent);
    element("figcaption", figure).textContent = caption;
    return new Panel(figure);
  }

  /** Dim what is shown, since it no longer belongs to the inputs. */
  dim() {
    this.figure.classList.add("stale");
  }

  draw({ shape, values }, mayBeLogarithmic = false) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
    const signed = low < 0 && high > 0;
    if (signed) [low, high] = [-Math.max(-low, high), Math.max(-low, high)];
    const logarithmic = mayBeLogarithmic && low > 0 && high > 20 * low;
    const scale = logarithmic ? Math.log : (x) => x;
    const levelOf = (k) => (high > low ? (scale(values[k]) - scale(low)) / (scale(high) - scale(low)) : 0.5);
    const stops = signed ? DIVERGING : SEQUENTIAL;
    if (shape.length === 1) paintCurve(this.canvas, shape[0], stops, levelOf);
    else paintCells(this.canvas, ...shape, (k) => colour(stops, levelOf(k)));
    paintCells(this.bar, 1, 128, (k) => colour(stops, k / 127));
    [label(low), logarithmic ? "log scale" : "", label(high)].forEach((text, k) => (this.labels[k].textContent = text));
    this.canvas.classList.toggle("cells", shape.length === 2);
    this.figure.classList.remove("stale");
  }

  /** The cell under a pointer event, as an index for each axis. */
  cellAt(event, shape) {
    const box = this.canvas.getBoundingClientRect();
    const shares = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
    return shares.slice(-shape.length).map((t, k) => Math.min(Math.max(Math.floor(t * shape[k]), 0), shape[k] - 1));
  }
}
