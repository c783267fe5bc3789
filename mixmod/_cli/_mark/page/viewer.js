// The canvas: where the image is on it, and drawing everything that lies there.

import { element, prepared, rgb } from "./dom.js";

const MOST_SCALE = 64;
const MARGIN = 20;
const FOOT = 26; // For the tip and the zoom buttons.

export class Viewer {
  /** Layers are grids that have a `canvas`: one of the whole image, and perhaps a finer one of a part. */
  pictures = {};
  overlays = {};
  opacity = 1;
  /** Each is {path, colour}. A later one covers an earlier one, and one without a colour erases. */
  marks = [];
  pending = [];
  hints = [];
  isBare = false;
  /** Draws what the tool in hand shows. */
  onTop = () => {};
  onMove = () => {};
  /** The map fades while a shape is drawn, so that it can follow the image. */
  isDrawing = () => false;

  #scratch = element("canvas");
  #isFitted = true;
  #isDue = false;

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(() => this.image && (this.#isFitted ? this.fit() : this.#moved())).observe(canvas);
  }

  show(image) {
    Object.assign(this, { image, pictures: {}, overlays: {} });
    this.fit();
  }

  get #fittedScale() {
    const [width, height] = [this.canvas.clientWidth - 2 * MARGIN, this.canvas.clientHeight - 2 * MARGIN - FOOT];
    return Math.max(1e-6, Math.min(width / this.image.columns, height / this.image.rows, MOST_SCALE));
  }

  fit() {
    this.scale = this.#fittedScale;
    this.#centre(this.image.columns / 2, this.image.rows / 2 + FOOT / 2 / this.scale);
    this.#isFitted = true;
  }

  /** Bring a point to the middle, near enough to draw on. */
  visit(x, y) {
    this.scale = Math.min(MOST_SCALE, Math.max(this.scale, 2 * this.#fittedScale, 4 / this.image.map_step));
    this.#centre(x, y);
  }

  zoom(factor, [x, y] = [this.canvas.clientWidth / 2, this.canvas.clientHeight / 2]) {
    const scale = Math.min(MOST_SCALE, Math.max(this.#fittedScale / 2, this.scale * factor));
    const change = 1 - scale / this.scale;
    this.scale = scale;
    this.pan((x - this.x) * change, (y - this.y) * change);
  }

  pan(dx, dy) {
    // Some of the image always stays in sight.
    const kept = (offset, length, room) => Math.min(room - 60, Math.max(60 - length * this.scale, offset));
    this.x = kept(this.x + dx, this.image.columns, this.canvas.clientWidth);
    this.y = kept(this.y + dy, this.image.rows, this.canvas.clientHeight);
    this.#isFitted = false;
    this.#moved();
  }

  toImage = ([x, y]) => [(x - this.x) / this.scale, (y - this.y) / this.scale];
  toScreen = ([x, y]) => [x * this.scale + this.x, y * this.scale + this.y];

  /** The part of the image that is in sight, with the step that the screen can show. */
  get window() {
    const { rows, columns } = this.image;
    const step = Math.min(Math.max(rows, columns), Math.max(1, Math.floor(1 / this.scale)));
    const [[x0, y0], [x1, y1]] = [[0, 0], [this.canvas.clientWidth, this.canvas.clientHeight]].map(this.toImage);
    const first = (value, length) => Math.min(length - 1, Math.max(0, Math.floor(value)));
    return { top: first(y0, rows), bottom: first(y1, rows) + 1, left: first(x0, columns), right: first(x1, columns) + 1, step };
  }

  draw() {
    if (this.#isDue || !this.image) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      this.#paint();
    });
  }

  /** Make a context count in the image's pixels. */
  place(context) {
    const [scale, x, y] = [this.scale, this.x, this.y].map((value) => value * devicePixelRatio);
    context.setTransform(scale, 0, 0, scale, x, y);
  }

  #centre(x, y) {
    [this.x, this.y] = [this.canvas.clientWidth / 2 - x * this.scale, this.canvas.clientHeight / 2 - y * this.scale];
    this.pan(0, 0);
  }

  #moved() {
    Object.assign(this.canvas.dataset, { x: this.x, y: this.y, scale: this.scale });
    this.draw();
    this.onMove();
  }

  #paint() {
    const { context } = prepared(this.canvas);
    context.save();
    this.place(context);
    context.beginPath();
    context.rect(0, 0, this.image.columns, this.image.rows);
    context.clip();
    context.fillStyle = "#ffffff10";
    context.fill();
    this.#paintLayers(context, this.pictures, this.scale < 1);
    // The image first takes the map's hues and keeps only its own light and shade. Otherwise blue over a
    // green field would pass for another class.
    const opacity = this.isDrawing() ? this.opacity / 3 : this.opacity;
    const passes = [["color", Math.min(1, 2 * opacity)], ["source-over", opacity]];
    for (const [globalCompositeOperation, globalAlpha] of this.isBare ? [] : passes) {
      this.#paintLayers(Object.assign(context, { globalCompositeOperation, globalAlpha }), this.overlays, false);
    }
    context.restore();
    if (!this.isBare) {
      this.#paintMarks(context);
      this.hints.forEach((hint) => this.#paintHint(context, hint));
    }
    context.save();
    this.onTop(context);
    context.restore();
  }

  #paintLayers(context, { whole, part }, isBlended) {
    const box = (grid) => [grid.left, grid.top, grid.width * grid.step, grid.height * grid.step];
    context.imageSmoothingEnabled = isBlended;
    if (whole) {
      context.save();
      if (part) {
        context.beginPath();
        for (const grid of [whole, part]) context.rect(...box(grid));
        context.clip("evenodd");
      }
      context.drawImage(whole.canvas, ...box(whole));
      context.restore();
    }
    if (part) context.drawImage(part.canvas, ...box(part));
  }

  /** Marks have a dark and a light outline, to stand out on the map, which has their colours. */
  #paintMarks(target) {
    const scratch = Object.assign(this.#scratch, { width: this.canvas.width, height: this.canvas.height });
    const context = scratch.getContext("2d");
    const marks = [...this.marks, ...this.pending];
    this.place(context);
    context.lineJoin = "round";
    for (const [style, width] of [["#000000b0", 5], ["#fff", 3]]) {
      Object.assign(context, { strokeStyle: style, lineWidth: width / this.scale });
      for (const { path, colour } of marks) if (colour) context.stroke(path);
    }
    for (const { path, colour } of marks) {
      Object.assign(context, { globalCompositeOperation: "destination-out", fillStyle: "#000" });
      context.fill(path);
      if (!colour) continue;
      Object.assign(context, { globalCompositeOperation: "source-over", fillStyle: rgb(colour, 0.85) });
      context.fill(path);
    }
    target.drawImage(scratch, 0, 0, this.canvas.clientWidth, this.canvas.clientHeight);
  }

  #paintHint(context, { row, column, letter }) {
    const [x, y] = this.toScreen([column + 0.5, row + 0.5]);
    const radius = Math.max(13, 2.8 * this.scale * this.image.map_step);
    const circle = (...where) => (context.beginPath(), context.arc(...where, 0, 2 * Math.PI));
    context.save();
    circle(x, y, radius);
    Object.assign(context, { strokeStyle: "#000000b0", lineWidth: 4 }).stroke();
    context.setLineDash([6, 4]);
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 2 }).stroke();
    context.setLineDash([]);
    const badge = [x + (radius + 4) * Math.SQRT1_2, y - (radius + 4) * Math.SQRT1_2];
    circle(...badge, 10);
    Object.assign(context, { fillStyle: "#1b222c", lineWidth: 1.5 }).fill();
    context.stroke();
    Object.assign(context, { fillStyle: "#fff", font: "600 11px system-ui, sans-serif", textAlign: "center" });
    context.fillText(letter, badge[0], badge[1] + 4);
    context.restore();
  }
}
