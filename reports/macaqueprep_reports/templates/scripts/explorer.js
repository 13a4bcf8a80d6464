// The atlas explorer: three planes through one voxel of the animal's brain, on an RAS grid.
const PLANES = [
  { cut: 2, across: 0, up: 1, ends: ["", ""] },
  { cut: 1, across: 0, up: 2, ends: ["", ""] },
  { cut: 0, across: 1, up: 2, ends: [", left side", ", right side"] },
];
const ZOOM = 4;  // canvas pixels to a voxel, so that a border is thinner than one
const RING_MM = 2;  // the radius of a peak's ring
const STEPS = {
  ArrowLeft: ["across", -1], ArrowRight: ["across", 1], ArrowDown: ["up", -1], ArrowUp: ["up", 1],
  PageDown: ["cut", -1], PageUp: ["cut", 1],
};

async function readHead({ head, shape: [nx, ny, nz] }) {
  const sheet = new Image();
  await new Promise((resolve, reject) => Object.assign(sheet, { onload: resolve, onerror: reject, src: head }));
  const canvas = Object.assign(document.createElement("canvas"), { width: sheet.width, height: sheet.height });
  const context = canvas.getContext("2d");
  context.drawImage(sheet, 0, 0);
  const pixels = context.getImageData(0, 0, sheet.width, sheet.height).data;
  const count = sheet.width / nx;
  return (x, y, z) => pixels[4 * ((Math.floor(z / count) * ny + y) * sheet.width + (z % count) * nx + x)];
}

function unpack(text) {
  const packed = new Blob([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))]);
  return new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
}

async function readClasses({ classes, shape: [nx, ny, nz] }) {
  const bytes = await unpack(classes);
  return bytes.byteLength === 2 * nx * ny * nz ? new Uint16Array(bytes) : new Uint32Array(bytes);
}

// From a place in stereotaxic space to its place in the template, between the points of a lattice.
async function readWarp({ warp, firstMm }) {
  if (!warp) return null;
  const { shape: [nx, ny, nz], spacingMm, steps, step } = warp;
  const shifts = new Int16Array(await unpack(steps));
  const mix = (a, b, share) => a + share * (b - a);
  return (placeMm) => {
    const [x, y, z] = placeMm.map((mm, axis) => (mm - firstMm[axis]) / spacingMm);
    const first = (Math.floor(z) * ny + Math.floor(y)) * nx + Math.floor(x);
    const alongX = (n) => mix(shifts[n], shifts[n + 1], x % 1);
    const alongY = (n) => mix(alongX(n), alongX(n + nx), y % 1);
    const alongZ = (n) => mix(alongY(n), alongY(n + nx * ny), z % 1);
    return placeMm.map((mm, axis) => mm + step * alongZ(first + axis * nx * ny * nz));
  };
}

// Gives the value, effect and cluster of the map's voxel at a place in the template.
async function readMap({ shape, toVoxel, ...map }) {
  const parts = [map.values, map.effects, map.clusters];
  const arrays = await Promise.all(parts.map(async (part) => part && new Int16Array(await unpack(part.steps))));
  return ([x, y, z]) => {
    const voxel = toVoxel.map((row) => Math.round(row[0] * x + row[1] * y + row[2] * z + row[3]));
    if (!voxel.every((index, axis) => index >= 0 && index < shape[axis])) return {};
    const n = (voxel[2] * shape[1] + voxel[1]) * shape[0] + voxel[0];
    const [value, effect, cluster] = parts.map((part, which) => part && part.step * arrays[which][n]);
    return { value, effect, cluster };
  };
}

const asBands = (hex) => [1, 3, 5].map((n) => parseInt(hex.slice(n, n + 2), 16));

class Explorer {
  constructor(root, data, greyAt, classes, toTemplate) {
    Object.assign(this, { root, data, greyAt, classes, toTemplate });
    this.cross = data.shape.map((size, axis) => Math.floor(size * [0.36, 0.5, 0.55][axis]));
    this.level = data.levels[data.shown[0]];
    this.pointed = -1;
    // From the middle of a hemisphere up into its cortex, so that there is a region to name.
    const above = Array.from({ length: data.shape[2] - this.cross[2] }, (_, n) => this.cross.with(2, this.cross[2] + n));
    this.cross = above.find((voxel) => this.regionAt(voxel) >= 0) ?? this.cross;
    this.palette = data.palette.map(asBands);
    this.signed = data.signed.map(asBands);
    this.planes = [...root.querySelectorAll(".plane")].map((element, n) => this.wirePlane(element, PLANES[n]));
    this.wireControls();
    this.linkTables();
    this.chooseLevel(this.level);
  }

  control(name) {
    return this.root.querySelector(`[name=${name}]`);
  }

  wireControls() {
    const { levels, shown } = this.data;
    this.control("atlas").append(...shown.map((n) => new Option(levels[n].atlas, n)));
    for (const name of ["atlas", "level"]) {
      this.control(name).addEventListener("change", (event) => this.chooseLevel(levels[event.target.value]));
    }
    this.control("region").addEventListener("change", (event) => this.goTo(Number(event.target.value)));
    this.control("colours").addEventListener("change", () => this.draw());
    this.control("map")?.append(...this.data.maps.map(({ name }, n) => new Option(name, n)));
    this.control("map")?.addEventListener("change", (event) => this.chooseMap(this.data.maps[event.target.value]));
    this.control("threshold")?.addEventListener("input", () => this.draw());
  }

  // Each row of a map's table leads to its peak.
  linkTables() {
    for (const table of document.querySelectorAll("table[data-source]")) {
      const number = this.data.maps.findIndex((map) => map.table === table.dataset.source);
      [...(number < 0 ? [] : table.tBodies[0].rows)].forEach(({ cells: [cell] }, row) => {
        const link = Object.assign(document.createElement("a"), { href: `#${this.root.closest("figure").id}`, title: "Show this peak in the explorer" });
        link.append(...cell.childNodes);
        link.addEventListener("click", () => {
          this.control("map").value = number;
          this.chooseMap(this.data.maps[number], row);
        });
        cell.append(link);
      });
    }
  }

  async chooseMap(map, row) {
    const wanted = (this.wanted = {});
    const at = map && (await readMap(map));
    if (this.wanted !== wanted) return;
    const nearest = (placeMm) => this.inside(placeMm.map((mm, axis) => Math.round((mm - this.data.firstMm[axis]) / this.data.voxelMm)));
    this.map = map && { ...map, at, peaks: map.peaks.map((peak) => ({ ...peak, isPeak: true, voxel: nearest(peak.stereotaxicMm) })) };
    const [slider, scale] = [this.control("threshold"), this.root.querySelector(".scale")];
    slider.disabled = scale.hidden = !map;
    if (map) {
      Object.assign(slider, { max: Math.max(map.values.largest, map.threshold).toFixed(2), value: map.threshold });
      const words = [map.label, ...[-map.top, map.top].map((end) => Number(end.toPrecision(3)))];
      scale.querySelectorAll("output, span").forEach((part, n) => (part.textContent = words[n]));
    }
    this.control("colours").checked = !map;
    this.moveTo(this.map?.peaks[row]?.voxel ?? this.cross);
  }

  placeMm(voxel) {
    return voxel.map((index, axis) => this.positionMm(index, axis));
  }

  // A peak lies between voxels. While the cross rests on one, it is told as its table has it.
  readingAt(voxel) {
    const peak = this.map?.peaks.find((own) => own.voxel === voxel);
    if (peak) return peak;
    const stereotaxicMm = this.placeMm(voxel);
    const templateMm = this.map && this.toTemplate(stereotaxicMm);
    return { stereotaxicMm, templateMm, ...this.map?.at(templateMm) };
  }

  // The map's value at a place, and the response of the region that it lies in.
  describeMap({ value, effect, cluster, templateMm, isPeak }, region) {
    const { statistic, units, regions } = this.map;
    const size = effect == null ? "" : `, effect ${effect.toPrecision(3)}${units}`;
    const member = cluster ? `, ${isPeak ? "the peak of" : "in"} cluster ${cluster}` : "";
    const found = value ? `Here: ${statistic} = ${value.toFixed(2)}${size}${member}.` : "The map is 0 or has no value here.";
    const here = `${found} In ${this.data.space} space, this is ${templateMm.map((mm) => mm.toFixed(2)).join(", ")} mm.`;
    const rows = regions?.[this.data.levels.indexOf(this.level)] ?? [];
    // With --roi-hemispheres joined, a region has no side.
    const [name, z, response, error] = rows.find(([name]) => name === region) ?? rows.find(([name]) => name === region?.slice(0, -2)) ?? [];
    if (!name) return here;
    return `${here} All of ${name}: ${response == null ? "" : `response ${response} ± ${error}${units}, `}z = ${z}.`;
  }

  // At the map's own threshold, just the clusters of its table are shown.
  mapColour(voxel, threshold) {
    const { at, top, clusters, threshold: own } = this.map;
    const { value, effect, cluster } = at(this.toTemplate(this.placeMm(voxel)));
    const passes = Boolean(value) && Math.abs(value) >= threshold;
    if (!(clusters && threshold >= own ? cluster && (passes || threshold === own) : passes)) return null;
    const place = Math.floor((((effect ?? value) / top + 1) / 2) * this.signed.length);
    return this.signed[Math.min(Math.max(place, 0), this.signed.length - 1)];
  }

  wirePlane(element, axes) {
    const { shape } = this.data;
    const [canvas, slider, output] = ["canvas", "input", "output"].map((tag) => element.querySelector(tag));
    const [width, height] = [shape[axes.across], shape[axes.up]];
    Object.assign(canvas, { width: width * ZOOM, height: height * ZOOM });
    element.style.flex = `${width} 1 0`;
    slider.max = shape[axes.cut] - 1;
    const voxelAt = (event) => {
      const box = canvas.getBoundingClientRect();
      const voxel = [...this.cross];
      voxel[axes.across] = Math.floor(((event.clientX - box.left) / box.width) * width);
      voxel[axes.up] = Math.floor(((box.bottom - event.clientY) / box.height) * height);
      return this.inside(voxel);
    };
    slider.addEventListener("input", () => this.moveTo(this.cross.with(axes.cut, Number(slider.value))));
    canvas.addEventListener("pointerdown", (event) => this.moveTo(voxelAt(event)));
    canvas.addEventListener("pointermove", (event) => (event.buttons ? this.moveTo(voxelAt(event)) : this.point(voxelAt(event))));
    canvas.addEventListener("pointerleave", () => this.point(this.cross));
    canvas.addEventListener("keydown", (event) => {
      if (!(event.key in STEPS)) return;
      event.preventDefault();
      const [direction, step] = STEPS[event.key];
      const axis = axes[direction];
      this.moveTo(this.inside(this.cross.with(axis, this.cross[axis] + step * (event.shiftKey ? 5 : 1))));
    });
    return { ...axes, canvas, slider, output, width, height };
  }

  inside(voxel) {
    return voxel.map((index, axis) => Math.min(Math.max(index, 0), this.data.shape[axis] - 1));
  }

  regionAt([x, y, z], level = this.level) {
    const [nx, ny] = this.data.shape;
    return level.regionOfClass[this.classes[(z * ny + y) * nx + x]];
  }

  positionMm(index, axis) {
    return this.data.firstMm[axis] + index * this.data.voxelMm;
  }

  chooseLevel(level) {
    this.level = level;
    const options = this.data.levels.flatMap((other, n) =>
      other.atlas === level.atlas ? [new Option(other.scale ?? "only one", n, false, other === level)] : []);
    this.control("level").replaceChildren(...options);
    const present = new Set(level.regionOfClass);
    const regions = level.regions.flatMap(([name, fullName], n) =>
      present.has(n) ? [new Option(`${name}: ${fullName}`.slice(0, 48), n)] : []);
    this.control("region").replaceChildren(new Option("a region", -1), ...regions);
    this.moveTo(this.cross);
  }

  // To the region's own voxel that is nearest to its centre, which may lie outside it.
  goTo(region) {
    if (region < 0) return;
    const [nx, ny] = this.data.shape;
    const voxels = [];
    this.classes.forEach((code, n) => {
      if (this.level.regionOfClass[code] === region) voxels.push([n % nx, Math.floor(n / nx) % ny, Math.floor(n / nx / ny)]);
    });
    const centre = [0, 1, 2].map((axis) => voxels.reduce((sum, voxel) => sum + voxel[axis], 0) / voxels.length);
    const distance = ([x, y, z]) => Math.hypot(x - centre[0], y - centre[1], z - centre[2]);
    this.moveTo(voxels.reduce((best, voxel) => (distance(voxel) < distance(best) ? voxel : best)));
  }

  moveTo(voxel) {
    this.cross = voxel;
    this.control("region").value = this.pointed = this.regionAt(voxel);
    this.describe(voxel);
    this.draw();
  }

  point(voxel) {
    this.describe(voxel);
    if (this.pointed === this.regionAt(voxel)) return;
    this.pointed = this.regionAt(voxel);
    this.draw();
  }

  describe(voxel) {
    const [name, fullName, , volumeMm3, ratio] = this.level.regions[this.regionAt(voxel)] ?? [];
    const volume = volumeMm3 == null ? "volume unknown, since the scan cuts it off" : `${volumeMm3} mm³, ${ratio.toFixed(2)} times the template's`;
    this.root.querySelector(".readout").textContent = name ? `${name}, ${fullName}: ${volume}` : `No region of ${this.level.atlas} here`;
    const reading = this.readingAt(voxel);
    this.root.querySelector(".response").textContent = this.map ? this.describeMap(reading, name) : "";
    const lineage = this.data.levels
      .filter((level) => level.atlas === this.level.atlas)
      .map((level) => level.regions[this.regionAt(voxel, level)]?.[0]);
    const place = reading.stereotaxicMm.map((mm, axis) => `${"xyz"[axis]} ${mm.toFixed(2)}`).join(", ");
    this.root.querySelector(".lineage").textContent = `Stereotaxic ${place} mm. ${[...new Set(lineage)].filter(Boolean).join(" › ")}`;
  }

  draw() {
    if (this.data.maps.length) {
      const { statistic, threshold, corrected } = this.map ?? {};
      const own = corrected ? ` (${threshold} ${corrected})` : "";
      this.control("shown").value = this.map ? `|${statistic}| ≥ ${Number(this.control("threshold").value).toFixed(2)}${own}` : "";
    }
    for (const plane of this.planes) {
      const mm = this.readingAt(this.cross).stereotaxicMm[plane.cut];
      plane.slider.value = this.cross[plane.cut];
      plane.output.value = `${"xyz"[plane.cut]} = ${mm.toFixed(2)} mm${plane.ends[Number(this.cross[0] > this.data.midlineVoxel)]}`;
      plane.slider.setAttribute("aria-valuetext", plane.output.value);
      this.drawPlane(plane);
    }
  }

  drawPlane({ canvas, cut, across, up, width, height }) {
    const [pixels, regions, voxel] = [new ImageData(width, height), new Int32Array(width * height), [...this.cross]];
    const hasColours = this.control("colours").checked;
    const threshold = Number(this.control("threshold")?.value);
    for (let n = 0; n < regions.length; n++) {
      voxel[across] = n % width;
      voxel[up] = height - 1 - Math.floor(n / width);
      const [grey, region] = [this.greyAt(...voxel), (regions[n] = this.regionAt(voxel))];
      const tint = hasColours && region >= 0 && this.palette[this.level.regions[region][2] % this.palette.length];
      const laid = this.map && this.mapColour(voxel, threshold);
      for (let band = 0; band < 3; band++) pixels.data[4 * n + band] = laid ? laid[band] : tint ? 0.6 * grey + 0.4 * tint[band] : grey;
      pixels.data[4 * n + 3] = 255;
    }
    const small = Object.assign(document.createElement("canvas"), { width, height });
    small.getContext("2d").putImageData(pixels, 0, 0);
    const context = canvas.getContext("2d");
    context.setTransform(ZOOM, 0, 0, ZOOM, 0, 0);
    context.drawImage(small, 0, 0);

    const [borders, chosen, rings, cross] = [new Path2D(), new Path2D(), new Path2D(), new Path2D()];
    const part = (a, b, x, y, dx, dy) => {
      if (a === b) return;
      const path = this.pointed >= 0 && (a === this.pointed || b === this.pointed) ? chosen : borders;
      path.moveTo(x, y);
      path.lineTo(x + dx, y + dy);
    };
    regions.forEach((region, n) => {
      const [x, y] = [n % width, Math.floor(n / width)];
      if (x) part(region, regions[n - 1], x, y, 0, 1);
      if (y) part(region, regions[n - width], x, y, 1, 0);
    });
    const [x, y] = [this.cross[across] + 0.5, height - 0.5 - this.cross[up]];
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      cross.moveTo(x + 1.5 * dx, y + 1.5 * dy);
      cross.lineTo(x + 6 * dx, y + 6 * dy);
    }
    const radius = RING_MM / this.data.voxelMm;
    for (const { voxel: at } of this.map?.peaks.filter((peak) => peak.voxel[cut] === this.cross[cut]) ?? []) {
      rings.moveTo(at[across] + 0.5 + radius, height - 0.5 - at[up]);
      rings.arc(at[across] + 0.5, height - 0.5 - at[up], radius, 0, 2 * Math.PI);
    }
    const strokes = [[borders, hasColours ? "#000a" : "#0000", 0.25], [chosen, "white", 0.55], [rings, "black", 0.7], [rings, "white", 0.3], [cross, "black", 1.2], [cross, "white", 0.5]];
    for (const [path, strokeStyle, lineWidth] of strokes) Object.assign(context, { strokeStyle, lineWidth }).stroke(path);
  }
}

for (const root of document.querySelectorAll(".explorer")) {
  const data = JSON.parse(root.querySelector("script").textContent);
  Promise.all([readHead(data), readClasses(data), readWarp(data)])
    .then((volumes) => new Explorer(root, data, ...volumes))
    .catch((error) => {
      root.querySelector(".readout").textContent = "This browser cannot show the explorer. Try a newer one.";
      throw error;
    });
}
