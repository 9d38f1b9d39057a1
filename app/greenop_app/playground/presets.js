// The problems that the page offers, and the one that it makes from a model's random sample.

import { call } from "./api.js";
import { rangeOf, tabulate } from "./fields.js";
import { isMedium, layersOf } from "./layers.js";
import { isTransport, sidesOf } from "./problem.js";

const held = (value) => ({ kind: "value", value });

/** Park and Miller's generator, so that a preset is the same for everyone. */
const randomFrom = (seed) => () => (seed = (seed * 48271) % 2147483647) / 2147483647;

const sumOf = (waves, y, x) => waves.reduce((sum, [down, across, phase]) => sum + Math.cos(down * y + across * x + phase), 0);

function rock() {
  const random = randomFrom(20_251);
  const waves = Array.from({ length: 60 }, () => [0.8 * (random() - 0.5), 0.3 * (random() - 0.5), 7 * random()]);
  const eta = tabulate([64, 128], (y, x) => {
    const noise = sumOf(waves, y, x) / 8;
    const channel = Math.exp(-(((y - 30 - 15 * Math.sin(x / 15)) / 4.5) ** 4));
    const clay = Math.exp(-(((x - 62 - 0.25 * y) / 3) ** 4) - ((y - 18) / 24) ** 8);
    return Math.exp(noise + 3.2 * channel * (1 - clay) - 4 * clay);
  });
  return {
    eta, widths: [5, 5], units: "m", rate: 2, walls: { "1-": held(10), "1+": held(0) },
    names: { eta: "hydraulic conductivity (m/day)", u: "head (m)", flow: "m²/day" },
    story: "Groundwater flows from a head of 10 m on the left to 0 on the right. It follows a buried sand channel until a band of clay blocks it. Drag across the clay to open a way, or add a sink to pump a well.",
  };
}

const wrapped = (shape) => Object.fromEntries(sidesOf(shape).map((side) => [side, { kind: "periodic" }]));

/** A medium like those that the network was trained on, and no more asked of it than u to 1%. */
function learned() {
  const random = randomFrom(4_099);
  const turns = () => (Math.round(8 * random() - 4) * Math.PI) / 40;
  const waves = Array.from({ length: 30 }, () => [turns(), turns(), 7 * random()]);
  return {
    eta: tabulate([80, 80], (y, x) => 0.5 + Math.exp(sumOf(waves, y, x) / 4) / 5), walls: wrapped([80, 80]),
    sources: [1, -1].flatMap((rate) => [16, 28, 40, 52, 64].map((y) => ({ input: 1, cell: [y, 40 - 20 * rate], rate }))),
    names: { eta: "conductivity", u: "potential" },
    story: "One pass of a neural network gives the potential between sources and sinks, and a check proves it within 1%. Drag to change the medium. If the check fails, or you tighten the tolerance or ask for flow lines, multigrid takes over.",
  };
}

function warming() {
  const isCopper = (y, x) => Math.abs(y - 32 + 22 * Math.sin(x / 13)) < 4 * Math.hypot(1, 1.7 * Math.cos(x / 13));
  return {
    eta: tabulate([64, 128], (y, x) => (isCopper(y, x) ? 400 : 1)), widths: [0.001, 0.001], units: "m", rate: 500, walls: { "1-": held(100) },
    time: { start: 20, storage: 3e6, times: Array.from({ length: 31 }, (_, k) => 2 * k ** 2) },
    names: { eta: "thermal conductivity (W/m/K)", u: "temperature (°C)", time: "s" },
    story: "A block at 20 °C stores 3 MJ/m³/K. From time 0 its left side is held at 100 °C. Move the time slider, and watch the heat run along a copper strip and soak into the stone around it.",
  };
}

function heatSink() {
  const isMetal = (y, x) => y >= 54 || (y >= 8 && x % 16 >= 6 && x % 16 < 10);
  return {
    eta: tabulate([64, 128], (y, x) => (isMetal(y, x) ? 200 : 2)), widths: [0.0005, 0.0005], units: "m", rate: 100,
    walls: { "0-": { kind: "film", value: 20, transfer: 1000 } },
    sources: [{ input: 1, cell: [62, 38], rate: 500 }, { input: 1, cell: [62, 100], rate: 200 }],
    names: { eta: "thermal conductivity (W/m/K)", u: "temperature (°C)", flow: "W/m" },
    story: "Two chips heat an aluminium base. Its fins carry the heat through a poor conductor towards a lid that water cools to 20 °C. Extend a fin to the lid, and watch the temperature fall.",
  };
}

function pores(shape, count, radius) {
  const random = randomFrom(77_003);
  const grains = Array.from({ length: count }, () => ({ centre: shape.map((n) => n * random()), size: radius * (0.6 + 0.8 * random()) }));
  const isInside = (cell, { centre, size }) => cell.reduce((sum, index, axis) => sum + (index - centre[axis]) ** 2, 0) < size ** 2;
  const last = shape.length - 1;
  return {
    eta: tabulate(shape, (...cell) => (grains.some((grain) => isInside(cell, grain)) ? 0 : 1)),
    widths: shape.map(() => 1), units: "cells", rate: 0.1, walls: { [`${last}-`]: held(1), [`${last}+`]: held(0) },
    names: { eta: "diffusivity: 1 in the pores", u: "concentration" }, showsEffective: true,
    story: "A gas diffuses from left to right between solid grains. The tortuosity below says how much the detours slow it. Lower eta to add solid, or raise it to open a pore.",
  };
}

function cloud() {
  const layer = (x, middle, half) => Math.exp(-(((x - middle) / half) ** 4));
  return {
    eta: tabulate([300], (x) => 0.05 + 1.5 * layer(x, 60, 25) + 12 * layer(x, 210, 30)),
    widths: [0.01], units: "km", absorption: 0.02, rate: 0.01, walls: { "0-": { kind: "beam", value: 1, angle: 30 } },
    names: { eta: "scattering (1/km)", u: "mean intensity of light" },
    story: "Sunlight enters on the left, which is the top of the sky, and meets a thin cloud and then a thick one. The air absorbs a little. Thicken a cloud, or change the sun's angle under Walls.",
  };
}

export const PRESETS = [
  { title: "Flow through rock", model: "divergence-2d", make: rock },
  { title: "A network's answer", model: "divergence-2d", make: learned, settings: { tol: "1e-2", lines: false, compare: true } },
  { title: "A heat sink", model: "divergence-2d", make: heatSink },
  { title: "Warming up", model: "divergence-2d", make: warming, settings: { tol: "1e-2" } },
  { title: "A pore image", model: "divergence-2d", make: () => pores([80, 160], 60, 5.5) },
  { title: "Pores in 3D", model: "divergence-3d", make: () => pores([32, 32, 48], 90, 4.5) },
  { title: "A sunlit cloud", model: "rte-1d", make: cloud },
];

export const titleOf = (model) => `Your model: ${model.name}`;

/** A random eta. An elliptic sample's own f is noise, so a source and a sink take its place. */
export async function sampleOf(model, seed) {
  const sample = await call(`models/${encodeURIComponent(model.name)}/sample?seed=${seed}&encoding=base64`);
  const [eta, f] = ["eta", "f"].map((role) => layersOf(model, role, sample[role]));
  const inputs = [...eta, ...f];
  if (!model.problem) {
    const rate = Number(Math.max(0, ...f.flatMap(({ values }) => rangeOf(values).map(Math.abs))).toPrecision(2)) || 1;
    return { title: titleOf(model), inputs, rate, story: `${model.name} learned from data alone, and this is a case that it was not trained on. Drag on the picture of an input to change it.` };
  }
  const story = `A random eta of the kind that ${model.name} was trained on`;
  if (isTransport(model)) return { inputs, story: `${story}, with a random source in every cell.` };
  const at = (share) => model.shape.map((n, axis) => Math.floor(n * (axis < model.shape.length - 1 ? 0.5 : share)));
  const sources = [{ input: 1, cell: at(0.3), rate: 1 }, { input: 1, cell: at(0.7), rate: -1 }];
  return { eta: eta[0], sources, walls: wrapped(model.shape), story: `${story}, with one source and one sink.` };
}

/** The user's own field as eta, with a drive that gives it an answer worth seeing. A model of data takes the rest from a sample. */
export async function aroundField(model, eta) {
  const last = eta.shape.length - 1;
  if (model.problem) return isTransport(model) ? { eta, f: 1 } : { eta, walls: { [`${last}-`]: held(1), [`${last}+`]: held(0) } };
  const { inputs, rate } = await sampleOf(model, 0);
  const replaced = inputs.find(isMedium);
  return { rate, widths: null, inputs: inputs.map((layer) => (layer === replaced ? { ...layer, values: eta.values } : layer)) };
}
