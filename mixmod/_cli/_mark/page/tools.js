// The pointer on the image: drawing shapes, moving and zooming.

import { $, press, rgb } from "./dom.js";
import { merged, pathOfRuns, polygon, rectangle, stroke } from "./shapes.js";

const WIDTHS = [1, 2, 3, 4, 5, 7, 9, 12, 16, 22, 30, 45, 64, 90, 128, 200];
const NEAR = 9; // How close, on the screen, a click must be to a polygon's first or last corner to end it.
const TIPS = {
  brush: "Drag to paint. Scroll to zoom, right-drag to move, hold H to see the bare image.",
  rectangle: "Drag from corner to corner.",
  polygon: "Click each corner, then the first again. Esc starts over.",
  erase: "Drag over marks to rub them out.",
  pan: "Drag to move the image. Scroll to zoom.",
};

export class Tools {
  tool = "brush";
  /** Of the class in hand. */
  colour = [255, 255, 255];
  /** Called with a finished shape's runs, and whether it erases. */
  onShape = () => {};
  /** Called with the point of the image that the pointer is on. */
  onHover = () => {};

  #viewer;
  #pointer = null;
  #drag = null;
  #corners = [];
  #isSpaceDown = false;

  constructor(viewer) {
    this.#viewer = viewer;
    viewer.onTop = (context) => this.#paint(context);
    viewer.isDrawing = () => this.hasCorners || Boolean(this.#drag?.runs);
    const on = (name, handler) => viewer.canvas.addEventListener(name, handler, { passive: false });
    on("pointerdown", (event) => event.isPrimary && this.#down(event));
    on("pointermove", (event) => event.isPrimary && this.#move(event));
    on("pointerup", (event) => event.isPrimary && this.#up());
    on("pointercancel", () => this.cancel());
    on("pointerleave", () => ((this.#pointer = null), viewer.draw()));
    on("contextmenu", (event) => event.preventDefault());
    on("wheel", (event) => {
      event.preventDefault();
      // A pinch on a touchpad comes as small turns of the wheel with Ctrl.
      const turn = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 5 : 1);
      viewer.zoom(2 ** -Math.max(-0.5, Math.min(0.5, turn / 350)), this.#placeOf(event));
    });
    for (const button of document.querySelectorAll("[data-tool]")) {
      button.onclick = () => this.choose(button.dataset.tool);
    }
    Object.assign($("size"), { max: WIDTHS.length - 1, oninput: () => this.widen(0) });
    this.choose("brush");
  }

  get width() {
    return WIDTHS[$("size").value];
  }

  choose(tool) {
    this.tool = tool;
    this.cancel();
    press("tool", tool);
    $("tip").textContent = TIPS[tool];
    $("size-label").classList.toggle("idle", !this.#isRound);
    this.holdSpace(this.#isSpaceDown);
  }

  widen(steps) {
    $("size").valueAsNumber += steps;
    $("size-shown").textContent = `${this.width} px`;
    this.#viewer.draw();
  }

  /** A brush that is easy to see on the whole image. */
  suitWidth() {
    $("size").value = Math.max(2, WIDTHS.findLastIndex((width) => width * this.#viewer.scale <= 14));
    this.widen(0);
  }

  holdSpace(isDown) {
    this.#isSpaceDown = isDown;
    this.#viewer.canvas.classList.toggle("moving", this.#isMoving);
    this.#viewer.draw();
  }

  get hasCorners() {
    return this.#corners.length > 0;
  }

  closePolygon(isErasing = false) {
    if (this.#corners.length < 3) return;
    this.onShape(polygon(this.#corners, this.#viewer.image), isErasing);
    this.cancel();
  }

  dropCorner() {
    this.#corners.pop();
    this.#viewer.draw();
  }

  cancel() {
    [this.#drag, this.#corners] = [null, []];
    this.#viewer.draw();
  }

  get #isRound() {
    return this.tool === "brush" || this.tool === "erase";
  }

  get #isMoving() {
    return this.#isSpaceDown || this.tool === "pan";
  }

  #placeOf(event) {
    const box = this.#viewer.canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  #down(event) {
    this.#pointer = this.#placeOf(event);
    const point = this.#viewer.toImage(this.#pointer);
    this.#viewer.canvas.setPointerCapture(event.pointerId);
    if (event.button !== 0 || this.#isMoving) {
      this.#drag = { isMoving: true };
    } else if (this.tool !== "polygon") {
      this.#drag = { from: point, runs: [], isErasing: event.altKey || this.tool === "erase" };
    } else if (![this.#corners[0], this.#corners.at(-1)].some((corner) => this.#isNear(corner))) {
      this.#corners.push(point);
    } else {
      this.closePolygon(event.altKey);
    }
    this.#move(event);
  }

  #isNear(corner) {
    if (!corner || !this.#pointer) return false;
    const [x, y] = this.#viewer.toScreen(corner);
    return Math.hypot(x - this.#pointer[0], y - this.#pointer[1]) < NEAR;
  }

  #move(event) {
    const [viewer, drag, before] = [this.#viewer, this.#drag, this.#pointer];
    this.#pointer = this.#placeOf(event);
    const point = viewer.toImage(this.#pointer);
    if (drag?.isMoving) {
      if (before) viewer.pan(this.#pointer[0] - before[0], this.#pointer[1] - before[1]);
      return;
    }
    if (drag && this.#isRound) {
      drag.runs = merged([...drag.runs, ...stroke(drag.from, point, this.width, viewer.image)]);
      drag.from = point;
    } else if (drag) {
      drag.runs = rectangle(drag.from, point, viewer.image);
    }
    this.onHover(point);
    viewer.draw();
  }

  #up() {
    const drag = this.#drag;
    this.#drag = null;
    if (drag?.runs) this.onShape(drag.runs, drag.isErasing);
    this.#viewer.draw();
  }

  #paint(context) {
    const [viewer, drag] = [this.#viewer, this.#drag];
    const point = this.#pointer && !this.#isMoving && !drag?.isMoving ? viewer.toImage(this.#pointer) : null;
    const corners = this.hasCorners && point ? [...this.#corners, point] : this.#corners;
    const underBrush = point && this.#isRound ? stroke(point, point, this.width, viewer.image) : [];
    context.save();
    viewer.place(context);
    const isErasing = drag?.isErasing || this.tool === "erase";
    context.fillStyle = rgb(isErasing ? [255, 255, 255] : this.colour, drag ? 0.85 : 0.6);
    context.fill(pathOfRuns(drag?.runs ?? (corners.length > 2 ? polygon(corners, viewer.image) : underBrush)));
    context.restore();

    const outline = new Path2D();
    for (const corner of corners) outline.lineTo(...viewer.toScreen(corner));
    outline.closePath();
    const ring = ([x, y], radius) => (outline.moveTo(x + radius, y), outline.arc(x, y, radius, 0, 2 * Math.PI));
    this.#corners.forEach((corner, at) => ring(viewer.toScreen(corner), at ? 2 : this.#isNear(corner) ? NEAR : 5));
    if (point && this.#isRound) ring(this.#pointer, Math.max(2, (this.width / 2) * viewer.scale));
    if (drag?.runs?.length && !this.#isRound) {
      const [[top, left, right], [last]] = [drag.runs[0], drag.runs.at(-1)];
      outline.rect(...viewer.toScreen([left, top]), (right - left) * viewer.scale, (last + 1 - top) * viewer.scale);
    }
    for (const [strokeStyle, lineWidth] of [["#000000b0", 3], ["#fff", 1.25]]) {
      Object.assign(context, { strokeStyle, lineWidth, lineJoin: "round" }).stroke(outline);
    }
  }
}
