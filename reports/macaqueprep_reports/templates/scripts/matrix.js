// Names the cell of a correlation matrix under the pointer, or where the arrow keys have gone.
const UNKNOWN = 255;
const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] };

for (const view of document.querySelectorAll(".view.matrix")) {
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
}
