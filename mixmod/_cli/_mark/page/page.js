// The page as a whole. The server holds the marks and the fit; this shows its newest state, and sends edits.

import { setUpDialogs, showGone, showResult } from "./dialogs.js";
import { $, counted, percent, toast } from "./dom.js";
import { setUpKeys } from "./keys.js";
import { showClasses, showHints, showMessages } from "./lists.js";
import { Overlay } from "./overlay.js";
import { Picture } from "./picture.js";
import { follow, getJson, Refusal, send } from "./server.js";
import { pathOf, pathOfRuns } from "./shapes.js";
import { drawSpectrum } from "./spectrum.js";
import { Tools } from "./tools.js";
import { Viewer } from "./viewer.js";

const SETTLED = 200; // Milliseconds after the view last moved, before a large image is read again.

const setting = await getJson("setting");
const viewer = new Viewer($("view"));
const [tools, picture, overlay] = [new Tools(viewer), new Picture(viewer), new Overlay(viewer)];

let state = await getJson("state");
let [classes, clusters] = [[], []]; // The state's, with their colours.
let image = 0;
let chosen = null;
let unsent = 0;
let isAnyLost = false;
let pointed = null; // The last pixel under the pointer.
let probed = null; // The last one whose spectrum has come.

// Edits

/** The result is the new state, or null if the action was refused. */
async function act(action, tell = toast) {
  unsent += 1;
  showStatus();
  try {
    const answer = await send(action);
    adopt(answer);
    return answer;
  } catch (error) {
    if (error instanceof Refusal) tell(error.message);
    else (isAnyLost = true), tell("That was not saved, since mixmod did not answer.");
    return null;
  } finally {
    unsent -= 1;
    show();
  }
}

async function addClass(name) {
  const answer = await act({ action: "add", name });
  if (answer) choose(answer.classes.at(-1).key);
  return answer;
}

function choose(key) {
  chosen = key;
  if (["erase", "pan"].includes(tools.tool)) tools.choose("brush");
  show();
}

let adding = Promise.resolve();

tools.onShape = async (runs, isErasing) => {
  if (!runs.length) return toast("That covers no pixel of the image.");
  const [position, mark] = [image, { path: pathOfRuns(runs), colour: isErasing ? null : tools.colour }];
  viewer.pending.push(mark);
  // A stroke just after naming a class is meant for it. One before any is named should not be wasted.
  await (adding = adding.then(() => classes.length || isErasing || addClass("Class 1")));
  await act({ action: "paint", image: position, key: isErasing ? 0 : chosen, runs });
  viewer.pending = viewer.pending.filter((each) => each !== mark);
  viewer.draw();
};

const classActions = {
  choose,
  longestName: setting.longest_name,
  point: (key) => overlay.single(clusters.findIndex((cluster) => cluster.key === key)),
  rename: (key, name) => act({ action: "rename", key, name }),
  async remove(key) {
    const { name } = classes.find((each) => each.key === key);
    overlay.single(-1);
    if (await act({ action: "remove", key })) toast(`Removed “${name}”. Undo brings it back.`);
  },
};

// Showing the state

function adopt(newer) {
  if (newer.version <= state.version) return;
  state = newer;
  show();
}

function show() {
  const colourAt = (at) => setting.palette[at % setting.palette.length];
  classes = state.classes.map((each, at) => ({ ...each, colour: colourAt(at) }));
  let spare = classes.length;
  clusters = (state.fit?.clusters ?? []).map((cluster) => {
    const own = classes.find(({ key }) => key === cluster.key);
    return { ...cluster, name: own?.name ?? cluster.name, colour: own?.colour ?? colourAt(spare++) };
  });
  if (!classes.some(({ key }) => key === chosen)) chosen = classes[0]?.key ?? null;
  tools.colour = classes.find(({ key }) => key === chosen)?.colour ?? colourAt(0);
  const hints = (state.fit?.hints ?? []).map((hint, at) => ({ ...hint, letter: String.fromCharCode(65 + at) }));
  const accuracy = state.fit?.accuracy ?? null;

  viewer.marks = classes.map(({ rectangles, colour }) => ({ path: pathOf(rectangles[image]), colour }));
  viewer.hints = state.is_fitting ? [] : hints.filter((hint) => hint.image === image);
  viewer.draw();
  overlay.update(state, image, clusters.map(({ colour }) => colour));
  showClasses(classes, clusters, chosen, classActions);
  showMessages(state.messages);
  showHints(hints, clusters, setting.images, visit);
  showResult(state, setting);
  showStatus();
  showPixel();
  $("overall").hidden = $("score-heading").hidden = accuracy === null;
  $("accuracy").textContent = percent(accuracy);
  [$("undo").disabled, $("redo").disabled, $("finish").disabled] = [!state.can_undo, !state.can_redo, !state.can_finish];
  if (!unsent) $("smooth").checked = state.smooth;
  document.body.classList.toggle("stale", state.is_fitting);
}

function showStatus() {
  const isBehind = state.is_fitting || (state.fit && overlay.revision !== state.fit.revision);
  const hasFailed = state.messages.some(({ kind }) => kind === "error");
  const [phase, text] =
    unsent ? ["busy", "Saving…"]
    : isBehind ? ["busy", state.fit ? "Saved · updating the map…" : "Saved · the first map takes longest…"]
    : hasFailed ? ["failed", "Saved · no map"]
    : state.fit ? ["ready", "Saved · the map is up to date"]
    : ["waiting", classes.length ? "Saved" : "No marks yet"];
  if ($("status").textContent !== text) $("status").textContent = text;
  $("status").dataset.phase = phase;
}

function showPixel() {
  const means = classes.filter(({ spectrum }) => spectrum);
  const lines = means.map(({ spectrum, colour, key }) => ({ ...spectrum, colour, isChosen: key === chosen }));
  const pixel = probed?.image === image ? probed : null;
  const found = pixel && overlay.at(pixel.row, pixel.column);
  drawSpectrum(viewer.image, lines, pixel?.values ?? null);
  $("place").textContent = pixel ? `row ${pixel.row}, column ${pixel.column}` : "";
  $("reading").textContent =
    pixel && !pixel.is_usable ? "This pixel is masked or has no data."
    : found && clusters[found.cluster] ? `This pixel: ${clusters[found.cluster].name}, ${percent(1 - found.uncertainty)} sure`
    : means.length ? "Coloured lines are the means of the marks."
    : "";
}

// The image in sight

let isProbing = false;

/** One request at a time, for wherever the pointer is by then. */
tools.onHover = async ([x, y]) => {
  const [row, column] = [Math.floor(y), Math.floor(x)];
  if (row < 0 || column < 0 || row >= viewer.image.rows || column >= viewer.image.columns) return;
  if (pointed?.image === image && pointed.row === row && pointed.column === column) return;
  pointed = { image, row, column };
  if (isProbing) return;
  isProbing = true;
  for (let asked; asked !== pointed; showPixel()) {
    asked = pointed;
    probed = await getJson("spectrum", asked).then((answer) => ({ ...asked, ...answer }), () => null);
  }
  isProbing = false;
};

let settling;

viewer.onMove = () => {
  clearTimeout(settling);
  if (!setting.is_sampled) return;
  settling = setTimeout(() => {
    picture.sharpen();
    send({ action: "look", image, ...viewer.window }).catch(() => {}); // The coarse map stays.
  }, SETTLED);
};

function showImage(position) {
  const { name, rows, columns, bands } = setting.images[(image = position)];
  const size = `${rows.toLocaleString("en")} × ${counted(columns, "pixel")}, ${counted(bands.length, "band")}`;
  $("about").textContent = setting.images.length > 1 ? size : `${name} · ${size}`;
  $("image").value = position;
  document.title = `${name} · mixmod mark`;
  viewer.pending = [];
  tools.cancel();
  viewer.show(setting.images[position]);
  picture.show(position);
  show();
}

function visit(hint) {
  if (hint.image !== image) showImage(hint.image);
  viewer.visit(hint.column + 0.5, hint.row + 0.5);
}

// Wiring

$("image").append(...setting.images.map(({ name }, at) => new Option(name, at)));
Object.assign($("image"), { hidden: setting.images.length < 2, onchange: () => showImage(Number($("image").value)) });
$("new-name").maxLength = setting.longest_name;
$("add").onsubmit = (event) => {
  event.preventDefault();
  const name = $("new-name").value;
  $("new-name").value = "";
  adding = adding.then(async () => (await addClass(name)) || ($("new-name").value ||= name));
};
$("undo").onclick = () => act({ action: "undo" });
$("redo").onclick = () => act({ action: "redo" });
$("smooth").onchange = () => act({ action: "smooth", on: $("smooth").checked });
$("zoom-in").onclick = () => viewer.zoom(1.5);
$("zoom-out").onclick = () => viewer.zoom(1 / 1.5);
$("zoom-fit").onclick = () => viewer.fit();
$("sampled").hidden = !setting.is_sampled;
overlay.onChange = () => (showStatus(), showPixel());
addEventListener("resize", showPixel);
addEventListener("beforeunload", (event) => unsent && event.preventDefault());
setUpDialogs(setting, act);
setUpKeys(viewer, tools, (at) => classes[at] && choose(classes[at].key));
showImage(0);
tools.suitWidth();
if (!classes.length) $("new-name").focus();

await follow(adopt);
showGone(setting, isAnyLost);
