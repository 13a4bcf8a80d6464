// What every page has: switching views by a click, hiding outlines, naming dots, copying text, and printing.
document.documentElement.classList.add("has-script");

for (const views of document.querySelectorAll(".views")) {
  const buttons = [...views.querySelectorAll(":scope > input")];
  const home = buttons.find((button) => button.defaultChecked);
  views.addEventListener("click", (event) => {
    if (!event.target.closest(".mosaic svg")) return;
    const other = buttons.find((button) => button !== home);
    (home.checked ? other : home).checked = true;
  });
}

// The top of the page and each figure have a box, and all are one switch.
const outlines = document.querySelectorAll("[name=outlines]");
for (const box of outlines) {
  box.addEventListener("change", () => {
    for (const other of outlines) other.checked = box.checked;
    document.body.style.setProperty("--outlines", Number(box.checked));
  });
}

// A dot's own title shows late, and never to a finger.
for (const figure of document.querySelectorAll("figure:has(circle > title)")) {
  const readout = Object.assign(document.createElement("p"), { className: "readout dots", ariaLive: "polite", textContent: "Point at a dot to name it." });
  figure.append(readout);
  figure.addEventListener("pointerover", ({ target }) => {
    if (target.matches("circle")) readout.textContent = target.textContent;
  });
}

for (const button of document.querySelectorAll("[data-copy]")) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    const source = document.getElementById(button.dataset.copy);
    try {
      await navigator.clipboard.writeText(source.innerText.trim());
      button.textContent = "Copied";
    } catch {  // a page that is served over plain HTTP has no clipboard
      getSelection().selectAllChildren(source);
      button.textContent = "Selected: copy it now";
    }
    setTimeout(() => (button.textContent = label), 2500);
  });
}

let openedForPrint = [];
addEventListener("beforeprint", () => {
  openedForPrint = [...document.querySelectorAll("details:not([open], #methods *)")];
  for (const details of openedForPrint) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of openedForPrint) details.open = false;
});
