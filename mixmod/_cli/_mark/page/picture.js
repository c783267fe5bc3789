// The image itself: the choice of bands, and fetching an overview and the window in sight.

import { $, element, toast } from "./dom.js";
import { getGrid, Refusal } from "./server.js";

const OWN = "own";

/** A grid with a canvas of these red, green, blue and opacity bytes. */
export function withCanvas(grid, bytes) {
  const canvas = element("canvas", { width: grid.width, height: grid.height });
  canvas.getContext("2d").putImageData(new ImageData(bytes, grid.width, grid.height), 0, 0);
  return { ...grid, canvas };
}

export function unitsOf(image) {
  const units = image.units ?? "";
  return /^nano/i.test(units) ? "nm" : /^(micro|um$)/i.test(units) ? "µm" : /^unknown$/i.test(units) ? "" : units;
}

export function bandName(image, band) {
  if (image.wavelengths) return `${Number(image.wavelengths[band].toPrecision(4))} ${unitsOf(image)}`;
  return image.bands[band].replace(/^band_/, "band ");
}

export class Picture {
  #viewer;
  #selects = [...$("bands").children];
  #requests = {};
  #position;

  constructor(viewer) {
    this.#viewer = viewer;
    $("preset").onchange = () => this.#usePreset();
    $("brightness").oninput = () => this.#load();
    for (const select of this.#selects) {
      select.onchange = () => {
        $("preset").value = OWN;
        this.#usePreset();
      };
    }
  }

  /** The choice of colours carries over from the last image, as far as this one has the bands. */
  show(position) {
    const image = this.#viewer.image;
    const fill = (select, options) => {
      const before = select.value;
      select.replaceChildren(...options);
      if (options.some((option) => option.value === before)) select.value = before;
    };
    this.#position = position;
    fill($("preset"), [...image.presets.map(([title]) => new Option(title)), new Option("Bands of my choice", OWN)]);
    for (const select of this.#selects) fill(select, image.bands.map((_, at) => new Option(bandName(image, at), at)));
    this.#usePreset();
  }

  /** Fetch the window in sight, if it would be much finer than the overview. */
  sharpen() {
    const { window, image } = this.#viewer;
    if (image.step > 1 && window.step <= image.step / 2) return this.#fetch("part", window);
    this.#requests.part?.abort();
    delete this.#viewer.pictures.part;
    this.#viewer.draw();
  }

  #usePreset() {
    const bands = this.#viewer.image.presets.find(([title]) => title === $("preset").value)?.[1];
    $("bands").hidden = bands?.length === 0;
    bands?.forEach((band, at) => (this.#selects[at].value = band));
    this.#load();
  }

  #load() {
    delete this.#viewer.pictures.part;
    this.#fetch("whole", {});
    this.sharpen();
  }

  async #fetch(slot, window) {
    const [r, g, b] = this.#selects.map((select) => select.value);
    const query = { image: this.#position, brightness: $("brightness").value, ...($("bands").hidden ? {} : { r, g, b }) };
    this.#requests[slot]?.abort();
    const { signal } = (this.#requests[slot] = new AbortController());
    try {
      const grid = await getGrid("picture", { ...query, ...window }, signal);
      if (signal.aborted) return;
      this.#viewer.pictures[slot] = withCanvas(grid, new Uint8ClampedArray(grid.buffer));
      this.#viewer.canvas.dataset[slot] = grid.step;
      this.#viewer.draw();
    } catch (error) {
      if (!signal.aborted) toast(error instanceof Refusal ? error.message : "The image could not be read.");
    }
  }
}
