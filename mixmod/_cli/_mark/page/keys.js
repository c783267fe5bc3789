// The keyboard. The help in index.html lists the keys.

import { $ } from "./dom.js";

const TOOLS = { b: "brush", r: "rectangle", p: "polygon", e: "erase", m: "pan" };
const ARROWS = { arrowleft: [80, 0], arrowright: [-80, 0], arrowup: [0, 80], arrowdown: [0, -80] };

export function setUpKeys(viewer, tools, chooseClassAt) {
  const bare = (isBare) => Object.assign(viewer, { isBare }).draw();

  /** What a key does, if anything. */
  function actionOf(event) {
    const key = event.key.toLowerCase();
    const isOnPage = event.target === document.body;
    // Many keyboards type brackets with AltGr, which comes as Ctrl and Alt.
    if (event.metaKey || (event.ctrlKey && !event.altKey)) {
      if (key === "z" && !event.shiftKey) return () => (tools.hasCorners ? tools.dropCorner() : $("undo").onclick());
      return key === "z" || key === "y" ? $("redo").onclick : null;
    }
    if (TOOLS[key]) return () => tools.choose(TOOLS[key]);
    if (ARROWS[key]) return isOnPage && (() => viewer.pan(...ARROWS[key]));
    if (/^[1-9]$/.test(key)) return () => chooseClassAt(key - 1);
    return {
      " ": (isOnPage || viewer.canvas.matches(":hover")) && (() => tools.holdSpace(true)),
      enter: tools.hasCorners && (() => tools.closePolygon(event.altKey)),
      backspace: () => tools.dropCorner(),
      escape: () => tools.cancel(),
      "[": () => tools.widen(-1),
      "]": () => tools.widen(1),
      "+": $("zoom-in").onclick,
      "=": $("zoom-in").onclick,
      "-": $("zoom-out").onclick,
      f: () => viewer.fit(),
      h: () => bare(true),
      "?": $("help-open").onclick,
    }[key];
  }

  addEventListener("keydown", (event) => {
    if (event.target.matches("input:not([type]), select") || document.querySelector("dialog[open]")) return;
    const action = actionOf(event);
    if (action) (event.preventDefault(), action());
  });
  addEventListener("keyup", ({ key }) => {
    if (key === " ") tools.holdSpace(false);
    if (key?.toLowerCase() === "h") bare(false);
  });
  addEventListener("blur", () => (tools.holdSpace(false), bare(false)));
}
