// Sorting and filtering the group's table of scans, and its plots with it.
const table = document.getElementById("scans");

if (table) {
  const rows = [...table.tBodies[0].rows];
  const texts = rows.map((row) => row.textContent.toLowerCase());
  const filters = document.getElementById("filters");
  const dots = document.querySelectorAll(".strips circle");
  const collator = new Intl.Collator("en", { numeric: true });

  // An animal has one thumbnail, which goes with the first of its rows that is shown.
  const thumbnails = new Map([...table.querySelectorAll(".thumbnail")].map((one) => [one.closest("tr").dataset.animal, one]));
  const placeThumbnails = () => {
    const waiting = new Map(thumbnails);
    for (const row of table.tBodies[0].querySelectorAll("tr:not([hidden])")) {
      const thumbnail = waiting.get(row.dataset.animal);
      if (thumbnail && !row.contains(thumbnail)) row.cells[1].append(thumbnail);
      waiting.delete(row.dataset.animal);
    }
  };

  const filter = () => {
    const words = filters.querySelector("input").value.toLowerCase().split(/\s+/);
    const choices = [...filters.querySelectorAll("select")].filter((select) => select.value);
    rows.forEach((row, n) => {
      const isChosen = choices.every(({ name, value }) =>
        name === "state" ? row.dataset.state.includes(value) : row.dataset[name] === value);
      row.hidden = !(isChosen && words.every((word) => texts[n].includes(word)));
    });
    placeThumbnails();
    for (const dot of dots) dot.classList.toggle("dimmed", rows[dot.dataset.row].hidden);
    const scans = rows.filter((row) => row.dataset.kind !== "animal");
    filters.querySelector("[role=status]").textContent = `${scans.filter((row) => !row.hidden).length} of ${scans.length} scans`;
  };
  filters.addEventListener("input", filter);
  addEventListener("pageshow", filter);  // by then, a browser has restored the controls

  const sort = (heading) => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const keyed = rows.map((row) => {
      const cell = row.cells[heading.cellIndex];
      return { row, key: "value" in cell.dataset ? Number(cell.dataset.value) : cell.textContent.trim() };
    });
    keyed.sort(({ key: a }, { key: b }) => {
      if (a === "" || b === "") return (a === "") - (b === "");  // empty cells go last either way
      return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
    });
    table.tBodies[0].replaceChildren(...keyed.map(({ row }) => row));
    placeThumbnails();
  };
  for (const button of table.tHead.querySelectorAll("button")) {
    button.addEventListener("click", () => sort(button.parentElement));
  }
  document.querySelector(".strips").addEventListener("click", ({ target }) => {
    if (target.matches("circle:not(.dimmed)")) location.hash = `scan-${target.dataset.row}`;
  });
}
