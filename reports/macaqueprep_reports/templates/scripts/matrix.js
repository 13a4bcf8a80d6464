// Names the cell of a correlation matrix under the pointer, or where the keys or a search lead.
const UNKNOWN = 255;
const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };

for (const [number, view] of document.querySelectorAll(".view.matrix").entries()) {
  const svg = view.querySelector("svg");
  const { box, rows, percentPlus100 } = JSON.parse(view.querySelector("script").textContent);
  const [left, top, side] = box;
  const cell = side / rows.length;
  const codes = atob(percentPlus100);
  const isRow = (index) => index >= 0 && index < rows.length;
  const named = ([name, fullName]) => (fullName ? `${name} (${fullName})` : name);
  let current = [0, 0];

  const show = (row, column) => {
    if (!isRow(row) || !isRow(column)) return;
    current = [row, column];
    const code = codes.charCodeAt(row * rows.length + column);
    const r = code === UNKNOWN ? "n/a" : ((code - 100) / 100).toFixed(2);
    view.querySelector(".readout").textContent = `r = ${r}: ${named(rows[row])} with ${named(rows[column])}`;
    const [x, y] = [left + column * cell, top + row * cell];
    const bands = `M${left} ${y}h${side}v${cell}h${-side}zM${x} ${top}v${side}h${cell}v${-side}z`;
    svg.querySelector(".cursor").setAttribute("d", bands);
    const margins = [`translate(${left - 4} ${y + cell / 2})`, `translate(${x + cell / 2} ${top + side + 4})rotate(-90)`];
    svg.querySelectorAll(".chosen").forEach((text, n) => {
      text.textContent = rows[current[n]][0];
      text.setAttribute("transform", margins[n]);
    });
  };
  const point = (event) => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    show(Math.floor((at.y - top) / cell), Math.floor((at.x - left) / cell));
  };
  svg.addEventListener("pointermove", point);
  svg.addEventListener("pointerdown", point);
  svg.addEventListener("focus", () => show(...current));
  svg.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS)) return;
    event.preventDefault();
    const [down, across] = ARROWS[event.key].map((step) => step * (event.shiftKey ? 10 : 1));
    show(current[0] + down, current[1] + across);
  });

  // A region's own abbreviation wins over the names that only contain it.
  const find = (typed) => {
    const words = typed.trim().toLowerCase();
    const tests = [([name]) => name.toLowerCase() === words, ([name]) => name.toLowerCase().startsWith(words), (row) => named(row).toLowerCase().includes(words)];
    return tests.map((test) => rows.findIndex(test)).find(isRow);
  };
  const list = Object.assign(view.querySelector("datalist"), { id: `regions-${number}` });
  view.querySelectorAll("[type=search]").forEach((search, n) => {
    search.setAttribute("list", list.id);
    search.addEventListener("focus", () => list.replaceChildren(...rows.map(([name, fullName]) => new Option(fullName, name))), { once: true });
    search.addEventListener("input", () => {
      const found = find(search.value);
      if (found === undefined) view.querySelector(".readout").textContent = `No region of this matrix matches “${search.value}”.`;
      else show(...current.with(n, found));
    });
  });
}
