// One field, with its axes: a map with a colour bar in 2D, and a curve in 1D.

import { paintCells, scaleFor } from "./colours.js";
import { brief, element } from "./dom.js";

const SVG = "http://www.w3.org/2000/svg";
const MOST_SLENDER = 12;
const CURVE_MARGIN = 0.06;

/** Round numbers from low to high; no more than `most` of them. Failing two, the ends themselves. */
function roundNumbers(low, high, most, leastStep = 0) {
  if (!(high - low > 1e-9 * Math.abs(high))) return [low];
  const least = Math.max((high - low) / Math.max(most - 1, 1), leastStep);
  const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
  const [first, last] = [Math.ceil(low / step - 1e-9), Math.floor(high / step + 1e-9)];
  return first >= last ? [low, high].slice(0, Math.max(most, 1)) : Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
}

const powersOfTen = (low, high, most) => roundNumbers(Math.log10(low), Math.log10(high), most, 1).map((x) => 10 ** x);

/** Enough digits to tell the numbers apart. */
function labelsOf(numbers) {
  const digits = [3, 4, 5, 6, 8].find((n) => new Set(numbers.map((x) => brief(x, n))).size === numbers.length);
  return numbers.map((x) => brief(x, digits));
}

function placeTicks(parent, side, numbers, shareOf) {
  const ticks = labelsOf(numbers).map((text) => element("span", {}, text));
  ticks.forEach((tick, k) => (tick.style[side] = `${100 * shareOf(numbers[k])}%`));
  parent.replaceChildren(...ticks);
}

function path(className, lines) {
  const made = document.createElementNS(SVG, "path");
  made.setAttribute("class", className);
  made.setAttribute("d", lines.map((line) => `M${line.map((point) => point.map((x) => x.toFixed(1))).join("L")}`).join(""));
  return made;
}

/** A chevron part way along a line, pointing onwards. */
function arrow(line, k) {
  const at = Math.floor((line.length - 1) * (0.3 + 0.4 * ((k * 0.618) % 1)));
  const [[x, y], [nextX, nextY]] = [line[at], line[at + 1]];
  const angle = Math.atan2(nextY - y, nextX - x);
  const wing = (turn) => [x - 5 * Math.cos(angle + turn), y - 5 * Math.sin(angle + turn)];
  return [wing(0.5), [x, y], wing(-0.5)];
}

class Panel {
  #view = null;

  constructor(figure) {
    const div = (className, ...children) => element("div", { className }, ...children);
    Object.assign(this, { figure, caption: element("figcaption"), overlay: document.createElementNS(SVG, "svg") });
    [this.canvas, this.bar] = ["field", "bar"].map((className) => element("canvas", { className }));
    [this.marks, this.down, this.across, this.axes, this.range] = ["marks", "down", "across", "axes", "range"].map((name) => div(name));
    this.frame = div("frame", this.canvas, this.overlay, this.marks, this.down, this.across);
    this.frame.setAttribute("role", "img");
    this.key = div("key", this.bar, this.range);
    this.plot = div("plot", this.frame, this.axes, this.key);
    this.note = element("p", { className: "empty" });
    figure.append(this.caption, this.plot, this.note);
  }

  /**
   * A view has a `role`, a `title`, and either an `excuse` or a `field`, with the `range` of its
   * colours, the `lengths` and `letters` of its axes, `marks` in cells, and whether the top, bottom,
   * left and right are `closed`. It may have `units`, and flow `lines` in cells.
   */
  draw(view) {
    const { field, role, title, excuse, letters, units } = (this.#view = view);
    [this.figure.className, this.caption.textContent, this.note.textContent] = [role, title, excuse];
    [this.plot.hidden, this.note.hidden] = [!field, Boolean(field)];
    if (!field) return;
    const [scale, isMap] = [scaleFor(view), field.shape.length === 2];
    this.key.hidden = this.canvas.hidden = !isMap;
    this.frame.setAttribute("aria-label", `${title}, from ${brief(scale.low)} to ${brief(scale.high)}`);
    const { width, height, stretch } = this.#resize(view, isMap);
    const length = view.lengths.at(-1);
    placeTicks(this.across, "left", roundNumbers(0, length, Math.floor(width / 56)), (x) => x / length);
    const notes = [isMap ? `${letters[1]} across, ${letters[0]} down` : letters[0], units && `in ${units}`, stretch];
    this.axes.textContent = notes.filter(Boolean).join(", ");
    this.frame.style.setProperty("--edges", [0, 3, 1, 2].map((k) => (view.closed[k] ? "var(--ink)" : "transparent")).join(" "));
    (isMap ? this.#map : this.#curve).call(this, view, scale, width, height);
    this.marks.replaceChildren(...view.marks.map(({ cell, rate }) => {
      const mark = element("span", { className: rate > 0 ? "source" : "sink" }, rate > 0 ? "+" : "−");
      const shares = cell.map((index, axis) => `${(100 * (index + 0.5)) / field.shape[axis]}%`);
      Object.assign(mark.style, { left: shares.at(-1), top: isMap ? shares[0] : "90%" });
      return mark;
    }));
  }

  /** The largest frame of the domain's shape that leaves room on the screen for a second panel. */
  #resize({ lengths }, isMap) {
    const margins = getComputedStyle(this.plot);
    const room = Math.max(this.figure.clientWidth - parseFloat(margins.marginLeft) - parseFloat(margins.marginRight), 40);
    const tallest = Math.min(400, Math.max(120, innerHeight * (innerWidth < 700 ? 0.24 : 0.45)));
    const shape = isMap ? lengths[0] / lengths[1] : Math.min(0.5, tallest / room);
    const ratio = Math.min(Math.max(shape, 1 / MOST_SLENDER), MOST_SLENDER);
    const width = Math.min(room, tallest / ratio);
    Object.assign(this.frame.style, { width: `${width}px`, height: `${width * ratio}px` });
    this.key.style.width = `${Math.min(room, Math.max(width, 160))}px`;
    return { width, height: width * ratio, stretch: ratio === shape ? "" : `height drawn × ${brief(ratio / shape, 2)}` };
  }

  #map({ field, lengths, lines = [] }, scale, width, height) {
    const [rows, columns] = field.shape;
    paintCells(this.canvas, rows, columns, (k) => scale.colour(field.values[k]));
    paintCells(this.bar, 1, 128, (k) => scale.colourAt(scale.high > scale.low ? k / 127 : 0.5));
    const [low, high] = labelsOf([scale.low, scale.high]);
    const texts = scale.high > scale.low ? [low, scale.logarithmic ? "log" : "", high] : [`${low} everywhere`];
    this.range.replaceChildren(...texts.map((text) => element("span", {}, text)));
    placeTicks(this.down, "top", roundNumbers(0, lengths[0], Math.floor(height / 28)), (y) => y / lengths[0]);
    const drawn = lines.map((line) => line.map(([row, column]) => [(column / columns) * width, (row / rows) * height]));
    const all = [...drawn, ...drawn.filter((line) => line.length > 12).map(arrow)];
    this.overlay.replaceChildren(...(all.length ? [path("halo", all), path("flow", all)] : []));
  }

  #curve({ field: { values } }, scale, width, height) {
    const shareOf = (value) => 1 - CURVE_MARGIN - (1 - 2 * CURVE_MARGIN) * scale.level(value);
    const ticks = (scale.logarithmic ? powersOfTen : roundNumbers)(scale.low, scale.high, Math.floor(height / 26));
    placeTicks(this.down, "top", ticks, shareOf);
    const rules = ticks.map((value) => [0, width].map((x) => [x, shareOf(value) * height]));
    const points = Array.from(values, (value, k) => [((k + 0.5) / values.length) * width, shareOf(value || 0) * height]);
    this.overlay.replaceChildren(path("rule", rules), path("curve", [points]));
  }

  /** The cell of the view that is under a pointer event, if it has a field. */
  cellAt(event) {
    if (!this.#view?.field) return null;
    const [{ shape }, box] = [this.#view.field, this.frame.getBoundingClientRect()];
    const shares = [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
    return shares.slice(-shape.length).map((t, k) => Math.min(Math.max(Math.floor(t * shape[k]), 0), shape[k] - 1));
  }
}

const panels = new WeakMap();

export const panelOf = (figure) => panels.get(figure) ?? panels.set(figure, new Panel(figure)).get(figure);

/**
 * Give a container one panel for each view. Nothing else draws a panel, and one with no place on
 * the screen has no size to be drawn in, so it waits for the next call.
 */
export function drawPanels(container, views) {
  while (container.children.length > views.length) container.lastChild.remove();
  while (container.children.length < views.length) container.append(element("figure"));
  if (container.clientWidth) views.forEach((view, k) => panelOf(container.children[k]).draw(view));
}
