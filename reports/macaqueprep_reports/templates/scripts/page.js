// What every page has: switching views by a click, hiding outlines, copying text, and printing.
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

const outlines = document.getElementById("outlines");
const showOutlines = () => document.body.style.setProperty("--outlines", Number(outlines.checked));
outlines.addEventListener("change", showOutlines);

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
  openedForPrint = [...document.querySelectorAll(".verdict details:not([open]), #left-out:not([open])")];
  for (const details of openedForPrint) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of openedForPrint) details.open = false;
});
