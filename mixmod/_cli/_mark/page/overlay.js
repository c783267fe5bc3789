// What lies over the image: the map, its uncertainty, or how unfamiliar each pixel is.

import { $, press, rgb } from "./dom.js";
import { withCanvas } from "./picture.js";
import { getGrid } from "./server.js";

const RAMP = [[12, 8, 38], [100, 26, 128], [204, 62, 96], [251, 146, 62], [252, 245, 160]];
/** Which of a pixel's three numbers each shows, the thousandths at which its scale ends, and its legend. */
const SCALES = {
  uncertainty: { at: 1, full: 500, ends: ["sure", "a toss-up"] },
  novelty: { at: 2, full: 1000, ends: ["like a class", "like none"] },
};
const SHADES = Array.from({ length: 256 }, (_, shade) => {
  const place = (shade / 256) * (RAMP.length - 1);
  const [low, high] = RAMP.slice(Math.floor(place));
  return low.map((value, channel) => value + (high[channel] - value) * (place % 1));
});

export class Overlay {
  /** Called when other maps are shown. */
  onChange = () => {};

  #viewer;
  #layer = "map";
  #opacities = { map: 70, uncertainty: 80, novelty: 80, none: 70 };
  #colours = [];
  #alone = -1;
  #grids = {};
  #wanted = {};

  constructor(viewer) {
    this.#viewer = viewer;
    for (const button of $("layers").children) button.onclick = () => this.choose(button.dataset.layer);
    $("opacity").oninput = () => {
      viewer.opacity = (this.#opacities[this.#layer] = $("opacity").valueAsNumber) / 100;
      viewer.draw();
    };
    $("legend-ramp").style.background = `linear-gradient(to right, ${RAMP.map((colour) => rgb(colour))})`;
    this.choose("map");
  }

  /** Of the fit whose map is on the screen. */
  get revision() {
    return this.#grids.whole?.revision;
  }

  choose(layer) {
    this.#layer = layer;
    press("layer", layer);
    $("legend").hidden = !SCALES[layer];
    [$("legend-low").textContent, $("legend-high").textContent] = SCALES[layer]?.ends ?? [];
    Object.assign($("opacity"), { value: this.#opacities[layer], disabled: layer === "none" }).oninput();
    this.#render();
  }

  /** Show just this cluster, or with -1 all of them. */
  single(cluster) {
    if (cluster === this.#alone) return;
    this.#alone = cluster;
    this.#render();
  }

  /** Follow the server's state. `colours` has one for each of the fit's clusters. */
  update({ fit, closer }, image, colours) {
    if (this.#wanted.image !== image || !fit) this.#grids = {};
    const wanted = { image, whole: fit && `${image} ${fit.revision}`, part: fit && closer?.image === image && closer.version };
    const before = this.#wanted;
    this.#wanted = wanted;
    if (wanted.whole && wanted.whole !== before.whole) this.#fetch("whole", { image }, fit);
    if (wanted.part && wanted.part !== before.part) this.#fetch("part", { image, closer: 1 }, fit);
    const isRecoloured = String(colours) !== String(this.#colours);
    this.#colours = colours;
    // A map in hand keeps its colours until the next arrives, whose clusters may be numbered otherwise.
    if (!this.#grids.whole || (isRecoloured && fit.revision === this.revision)) this.#render();
  }

  /** The cluster and uncertainty at a pixel, if there is a map there. */
  at(row, column) {
    for (const grid of [this.#grids.part, this.#grids.whole]) {
      if (!grid || row < grid.top || row >= grid.bottom || column < grid.left || column >= grid.right) continue;
      const pixel = Math.floor((row - grid.top) / grid.step) * grid.width + Math.floor((column - grid.left) / grid.step);
      const [label, uncertainty] = new Uint16Array(grid.buffer, 6 * pixel, 2);
      return label ? { cluster: label - 1, uncertainty: uncertainty / 1000 } : null;
    }
    return null;
  }

  async #fetch(slot, query, fit) {
    const wanted = this.#wanted[slot];
    const grid = await getGrid("map", query).catch(() => null); // A stopped server is reported elsewhere.
    if (wanted !== this.#wanted[slot] || grid?.revision !== fit.revision) return;
    this.#grids[slot] = grid;
    if (this.#grids.part?.revision !== fit.revision) delete this.#grids.part;
    this.#render();
    this.onChange();
  }

  #render() {
    const shown = this.#layer === "none" ? [] : Object.entries(this.#grids);
    this.#viewer.overlays = Object.fromEntries(shown.map(([slot, grid]) => [slot, this.#coloured(grid)]));
    this.#viewer.draw();
  }

  #coloured(grid) {
    const [numbers, scale] = [new Uint16Array(grid.buffer), SCALES[this.#layer]];
    const bytes = new Uint8ClampedArray(4 * grid.width * grid.height);
    for (let pixel = 0; 3 * pixel < numbers.length; pixel += 1) {
      const label = numbers[3 * pixel];
      const shade = scale && Math.min(255, Math.floor((256 * numbers[3 * pixel + scale.at]) / scale.full));
      const colour = label && (scale ? SHADES[shade] : this.#colours[label - 1]);
      if (!colour || (this.#alone >= 0 && label - 1 !== this.#alone)) continue;
      bytes.set(colour, 4 * pixel);
      bytes[4 * pixel + 3] = 255;
    }
    return withCanvas(grid, bytes);
  }
}
