// Finishing, the help, and the end of the command.

import { $, element } from "./dom.js";

let isAwaited = false;

export function setUpDialogs(setting, act) {
  $("file").textContent = setting.file;
  $("help-open").onclick = () => $("help").showModal();
  $("help-close").onclick = () => $("help").close();
  $("finish").onclick = () => ((isAwaited = true), act({ action: "finish" }));
  $("carry-on").onclick = () => $("result").close();
  $("stop").onclick = () => act({ action: "stop" });
  $("report").onclick = () => act({ action: "report" }, (text) => ($("result-text").textContent = text));
  $("result").oncancel = (event) => $("result").classList.contains("busy") && event.preventDefault();
  $("gone").oncancel = (event) => event.preventDefault();
}

export function showResult({ finishing, finished, command }, setting) {
  if (!(finishing || (finished && isAwaited))) return;
  isAwaited = finishing;
  const isWritten = Boolean(finished?.files);
  const items = (texts = []) => texts.map((text) => element("li", {}, text));
  [$("result-title").textContent, $("result-text").textContent] = finishing
    ? ["Writing the results", "Every pixel is being mapped. A large image can take some minutes."]
    : isWritten
      ? ["The results are written", `They are in ${setting.folder}. Start with report.html.`]
      : ["The results could not be written", `The cause: ${finished.problem}. Your marks are safe.`];
  $("result-files").replaceChildren(...items(finished?.files));
  $("result-warnings").replaceChildren(...items(finished?.warnings));
  $("command").textContent = command;
  $("result").classList.toggle("busy", finishing);
  $("result-details").hidden = !isWritten;
  $("result-buttons").hidden = finishing;
  $("report").hidden = !(isWritten && setting.has_browser);
  if (!$("result").open) $("result").showModal();
}

export function showGone(setting, isAnyLost) {
  const saved = isAnyLost ? "Your last change came too late to be saved. The rest are" : "Any marks that you drew are";
  $("gone-text").textContent = `${saved} in ${setting.file}. Run the same command to carry on from them. You can close this tab.`;
  for (const dialog of document.querySelectorAll("dialog[open]")) dialog.close();
  $("gone").showModal();
}
