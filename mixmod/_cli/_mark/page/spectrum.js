// The chart of the spectrum under the pointer, beside the mean of each class's marks.

import { $, prepared, rgb } from "./dom.js";
import { unitsOf } from "./picture.js";

const BOTTOM = 32;
const FEW_BANDS = 16;

/** Round numbers between two ends. */
function ticks(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => (high - low) / each <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, at) => Number(((first + at) * step).toPrecision(12)));
}

function extent(values) {
  const seen = values.filter((value) => value !== null);
  const [low, high] = seen.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
  const margin = (high - low) * 0.03 || Math.abs(low) / 10 || 1;
  return seen.length ? [low - margin, high + margin] : null;
}

/** The bands in the order of their places, in runs that end at a missing value or at left-out bands. */
function runsOf(values, places) {
  const order = places.map((_, band) => band).sort((one, other) => places[one] - places[other]);
  const widest = order.length > FEW_BANDS ? (5 * (places[order.at(-1)] - places[order[0]])) / order.length : Infinity;
  const runs = [[]];
  order.forEach((band, at) => {
    if (values[band] === null || places[band] - places[order[at - 1]] > widest) runs.push([]);
    if (values[band] !== null) runs.at(-1).push(band);
  });
  return runs.filter((run) => run.length);
}

/** `classes` are {mean, spread, colour, isChosen}, and `pixel` is a spectrum or null. */
export function drawSpectrum(image, classes, pixel) {
  const { context, width, height } = prepared($("spectrum"));
  const style = getComputedStyle($("spectrum"));
  const [ink, soft, faint] = ["--ink", "--soft", "--line"].map((name) => style.getPropertyValue(name));
  Object.assign(context, { font: `11px ${style.fontFamily}`, fillStyle: soft, textAlign: "center", lineJoin: "round" });
  const edge = (each, sign) => each.mean.map((value, band) => (value === null ? null : value + sign * each.spread[band]));
  const range = extent([...classes.flatMap((each) => [...edge(each, -1), ...edge(each, 1)]), ...(pixel ?? [])]);
  if (!range) return context.fillText("Point at the image to see a pixel's spectrum.", width / 2, height / 2);

  const places = image.fitted.map((band) => (image.wavelengths ?? image.numbers)[band]);
  const [span, levels] = [extent(places), ticks(...range, 5)];
  const left = 8 + Math.max(...levels.map((level) => context.measureText(level).width));
  const x = (place) => left + ((place - span[0]) / (span[1] - span[0])) * (width - left - 6);
  const y = (value) => height - BOTTOM - ((value - range[0]) / (range[1] - range[0])) * (height - BOTTOM - 6);
  const marked = ticks(...span, 6).filter((place) => image.wavelengths || Number.isInteger(place));
  for (const place of marked) context.fillText(place, Math.min(x(place), width - 14), height - BOTTOM + 14);
  const units = unitsOf(image) && ` (${unitsOf(image)})`;
  context.fillText(image.wavelengths ? `wavelength${units}` : "band", (left + width) / 2, height - 3);
  context.textAlign = "right";
  for (const level of levels) {
    Object.assign(context, { fillStyle: soft }).fillText(level, left - 6, y(level) + 4);
    Object.assign(context, { fillStyle: faint }).fillRect(left, Math.round(y(level)), width - left, 1);
  }

  const line = (values, colour, lineWidth) => {
    Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth });
    for (const run of runsOf(values, places)) {
      const points = run.map((band) => [x(places[band]), y(values[band])]);
      context.beginPath();
      points.forEach((point) => context.lineTo(...point));
      context.stroke();
      for (const point of places.length <= FEW_BANDS || run.length === 1 ? points : []) {
        context.beginPath();
        context.arc(...point, lineWidth + 1, 0, 2 * Math.PI);
        context.fill();
      }
    }
  };
  for (const each of classes.filter(({ isChosen }) => !isChosen)) line(each.mean, rgb(each.colour), 1.25);
  for (const each of classes.filter(({ isChosen }) => isChosen)) {
    const [lower, upper] = [edge(each, -1), edge(each, 1)];
    for (const run of runsOf(each.mean, places)) {
      context.beginPath();
      for (const band of run) context.lineTo(x(places[band]), y(lower[band]));
      for (const band of run.reverse()) context.lineTo(x(places[band]), y(upper[band]));
      Object.assign(context, { fillStyle: rgb(each.colour, 0.2) }).fill();
    }
    line(each.mean, rgb(each.colour), 2);
  }
  if (pixel) line(pixel, ink, 1.5);
}
