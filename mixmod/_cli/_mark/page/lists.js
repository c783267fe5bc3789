// The lists beside the image: classes, messages and hints.

import { $, counted, element, percent, rgb } from "./dom.js";

const LOW_ACCURACY = 0.8;
const rows = new Map(); // Rows outlive updates, so that a name being typed or a click under way is not lost.

function fillSwatch(swatch, colour, text) {
  const isLight = 0.3 * colour[0] + 0.59 * colour[1] + 0.11 * colour[2] > 140;
  Object.assign(swatch.style, { background: rgb(colour), color: isLight ? "#000" : "#fff" });
  swatch.textContent = text;
  return swatch;
}

function newRow(key, { choose, point, rename, remove, longestName }) {
  const row = $("class-row").content.firstElementChild.cloneNode(true);
  const [name, input] = [row.querySelector(".name"), row.querySelector(".new-name")];
  const edit = () => {
    Object.assign(input, { value: name.textContent, hidden: false, maxLength: longestName }).focus();
    input.select();
  };
  Object.assign(row.querySelector(".choose"), { onclick: () => choose(key), ondblclick: edit });
  Object.assign(row, { onpointerenter: () => point(key), onpointerleave: () => point() });
  row.querySelector(".rename").onclick = edit;
  row.querySelector(".remove").onclick = () => remove(key);
  input.onkeydown = (event) => {
    if (event.key === "Escape") input.value = name.textContent;
    if (!event.isComposing && ["Enter", "Escape"].includes(event.key)) input.blur();
  };
  input.onblur = () => {
    input.hidden = true;
    if (input.value !== name.textContent) rename(key, input.value);
  };
  return row;
}

/** `classes` and `clusters` have their colours, and `chosen` is the key of the class in hand. */
export function showClasses(classes, clusters, chosen, actions) {
  for (const [key, row] of rows) {
    if (!classes.some((each) => each.key === key)) (row.remove(), rows.delete(key));
  }
  classes.forEach(({ key, name, pixels, colour }, at) => {
    const row = rows.get(key) ?? rows.set(key, newRow(key, actions)).get(key);
    if ($("classes").children[at] !== row) $("classes").insertBefore(row, $("classes").children[at] ?? null);
    const part = (kind) => row.querySelector(`.${kind}`);
    const { accuracy, share, patches, mistaken_for: other } = (pixels && clusters.find((each) => each.key === key)) || {};
    const isLow = accuracy < LOW_ACCURACY;
    // One patch can be tested only on parts of itself, which proves little.
    const isUntested = accuracy !== undefined && patches === 1 && !isLow;
    const marked = pixels ? counted(pixels, "pixel") : "no marks yet";
    const area = share === undefined ? "" : ` · ${percent(share)} of the map`;
    const mistake = clusters[other] ? `taken for ${clusters[other].name}` : "";
    fillSwatch(part("swatch"), colour, at < 9 ? at + 1 : "");
    part("name").textContent = name;
    part("facts").textContent = marked + (isLow ? ` · ${mistake}` : isUntested ? " · add a second patch" : area);
    part("score").textContent = accuracy === undefined ? "" : percent(accuracy);
    part("score").classList.toggle("low", isLow);
    part("score").classList.toggle("untested", isUntested);
    part("choose").title = `${name}\n${marked}${area}${mistake && `\nWhen it is wrong, it is mostly ${mistake}`}`;
    part("choose").setAttribute("aria-pressed", key === chosen);
  });
  const unmarked = clusters.filter(({ key }) => key === null).map(({ name, share, colour }) => {
    const text = (className, textContent) => element("span", { className, textContent });
    const swatch = fillSwatch(element("i", { className: "swatch" }), colour, "");
    return element("li", {}, swatch, text("name", name), text("facts", `unmarked · ${percent(share)} of the map`));
  });
  $("clusters").replaceChildren(...unmarked);
  $("welcome").hidden = classes.some(({ pixels }) => pixels);
}

/** Rebuild a list only if it would differ, so that a screen reader does not read it out again. */
function refill(list, entries, make) {
  const content = JSON.stringify(entries);
  if (list.dataset.content !== content) list.replaceChildren(...entries.map(make));
  list.dataset.content = content;
}

export function showMessages(messages) {
  refill($("messages"), messages, ({ kind, text }) => element("li", { className: kind }, text));
}

export function showHints(hints, clusters, images, visit) {
  const entries = hints.map((hint) => {
    const [one, other] = hint.between.map((cluster) => clusters[cluster].name);
    const text = other === undefined ? "Like none of the classes. A new one?" : `${one}, or ${other}?`;
    return { ...hint, text: images.length > 1 ? `${text} (${images[hint.image].name})` : text };
  });
  refill($("hints"), entries, (hint) => {
    const button = element("button", { className: "plain", title: "Go there", onclick: () => visit(hint) });
    button.append(element("b", {}, hint.letter), element("span", {}, hint.text));
    return element("li", {}, button);
  });
  $("next").hidden = !hints.length;
}
