// Enlarges the maps, and reads the fractions under the pointer. The page is complete without it.
// Names reach the page only as text nodes.
"use strict";
(async () => {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("readout").textContent);
  const planes = await inflate(data.planes);
  const maps = [...document.querySelectorAll(".map")];
  const [viewer, stage, tip] = ["viewer", "stage", "tip"].map(byId);
  const chooser = viewer.querySelector("select");
  const cursor = element("div", { id: "cursor" });
  const MOST_ZOOM = 16;
  const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
  const middle = { row: data.rows >> 1, col: data.cols >> 1 };
  let cell = middle; // a row and column of the planes
  let zoom = 1;

  async function inflate(base64) {
    const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  function element(tag, properties, ...children) {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children);
    return made;
  }

  function clamp(value, least, most) {
    return Math.min(Math.max(value, least), most);
  }

  function cellAt(row, col) {
    return { row: clamp(Math.floor(row), 0, data.rows - 1), col: clamp(Math.floor(col), 0, data.cols - 1) };
  }

  // Returns how many cells of the planes a map's image spans, which need not be a whole number.
  function span(map) {
    const image = map.querySelector("img");
    const scale = map.dataset.step / data.step;
    return { rows: image.naturalHeight * scale, cols: image.naturalWidth * scale };
  }

  function cellUnder(event, map) {
    const box = map.getBoundingClientRect();
    const { rows, cols } = span(maps[map.dataset.index]);
    return cellAt(((event.clientY - box.top) / box.height) * rows, ((event.clientX - box.left) / box.width) * cols);
  }

  // Returns a cell's row and column in the rasters, by undoing the thinning and the folding of a long scene.
  function pixelOf({ row, col }) {
    const { turned, breadth, length, gap } = data.folding;
    const across = (row * data.step) % (breadth + gap);
    const along = Math.floor((row * data.step) / (breadth + gap)) * length + col * data.step;
    return (turned ? [along, breadth - 1 - across] : [across, along]).map((index) => index * data.stride);
  }

  function fractionLine(name, colour, text) {
    const chip = element("i", { className: "chip" });
    chip.style.setProperty("--colour", colour);
    return element("div", {}, chip, element("span", {}, name), element("data", {}, text));
  }

  // The planes are RSNR, and then each slot's band, each slot's percent, and each slot's spread.
  function describe(at) {
    const value = (plane) => planes[(plane * data.rows + at.row) * data.cols + at.col];
    if (value(0) === data.nodata) return [element("p", {}, "No data")];
    const [row, col] = pixelOf(at);
    const slots = Array.from({ length: data.slots }, (_, slot) => ({
      band: data.bands[value(1 + slot)],
      percent: value(1 + data.slots + slot),
      spread: data.hasSpread ? ` ± ${value(1 + 2 * data.slots + slot)}` : "",
    }));
    const present = slots.filter((slot) => slot.percent).sort((a, b) => b.percent - a.percent);
    const lines = present.map((slot) => fractionLine(...slot.band, `${slot.percent}%${slot.spread}`));
    const rest = present.reduce((left, slot) => left - slot.percent, 100);
    // Rounding alone can leave half a percent for each slot.
    if (rest > data.slots / 2) lines.push(fractionLine("others", "transparent", `${rest}%`));
    return [element("p", {}, `Row ${row}, column ${col}; RSNR ${value(0) - data.rsnrOffset} dB`), ...lines];
  }

  function showTip(event, map) {
    if (event.pointerType === "touch") return;
    tip.replaceChildren(...describe(cellUnder(event, map)));
    tip.hidden = false;
    const beside = (pointer, size, room) => Math.max(pointer + 16 + size < room ? pointer + 16 : pointer - 16 - size, 0);
    tip.style.left = `${beside(event.clientX, tip.offsetWidth, document.documentElement.clientWidth)}px`;
    tip.style.top = `${beside(event.clientY, tip.offsetHeight, innerHeight)}px`;
  }

  function moveCursor(to) {
    cell = to;
    const { rows, cols } = span(maps[chooser.selectedIndex]);
    Object.assign(cursor.style, {
      top: `${(100 * (cell.row + 0.5)) / rows}%`,
      left: `${(100 * (cell.col + 0.5)) / cols}%`,
      height: `${100 / rows}%`,
      width: `${100 / cols}%`,
    });
    byId("values").replaceChildren(...describe(cell));
  }

  function setZoom(wanted) {
    zoom = clamp(wanted, 1, MOST_ZOOM);
    stage.style.setProperty("--zoom", zoom);
    // A finger moves the cursor over the whole map, and pans one that is zoomed.
    stage.firstChild.style.touchAction = zoom > 1 ? "auto" : "pinch-zoom";
    cursor.scrollIntoView({ block: "center", inline: "center" });
  }

  function showMap(index) {
    chooser.selectedIndex = (index + maps.length) % maps.length;
    const original = maps[chooser.selectedIndex];
    const map = original.cloneNode(true);
    map.setAttribute("role", "application");
    map.setAttribute("aria-label", `${map.dataset.name}. Arrow keys read the fractions.`);
    map.querySelector("img").draggable = false;
    map.append(cursor);
    for (const type of ["pointerdown", "pointermove"]) {
      map.addEventListener(type, (event) => moveCursor(cellUnder(event, map)));
    }
    stage.replaceChildren(map);
    const keys = original.parentNode.querySelectorAll(".legend, .scale");
    byId("key").replaceChildren(...[...keys].map((key) => key.cloneNode(true)));
    moveCursor(cell);
    setZoom(zoom);
    return map;
  }

  function open(index, at) {
    [cell, zoom, tip.hidden] = [at, 1, true];
    viewer.showModal();
    showMap(index).focus();
  }

  function onViewerKey(event) {
    if (event.target === chooser || event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) {
      const [down, right] = ARROWS[event.key].map((sign) => sign * (event.shiftKey ? 10 : 1));
      moveCursor(cellAt(cell.row + down, cell.col + right));
      cursor.scrollIntoView({ block: "nearest", inline: "nearest" });
    } else if (["+", "=", "-"].includes(event.key)) {
      setZoom(event.key === "-" ? zoom / 2 : zoom * 2);
    } else if (["PageUp", "PageDown"].includes(event.key)) {
      showMap(chooser.selectedIndex + (event.key === "PageUp" ? -1 : 1)).focus();
    } else {
      return;
    }
    event.preventDefault();
  }

  maps.forEach((map, index) => {
    chooser.append(element("option", {}, map.dataset.name));
    map.dataset.index = index;
    map.tabIndex = 0;
    map.setAttribute("role", "button");
    map.setAttribute("aria-label", `Enlarge the map: ${map.dataset.name}`);
    map.addEventListener("pointermove", (event) => showTip(event, map));
    map.addEventListener("pointerleave", () => (tip.hidden = true));
    map.addEventListener("click", (event) => open(index, cellUnder(event, map)));
    map.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      open(index, middle);
    });
  });
  addEventListener("scroll", () => (tip.hidden = true));
  viewer.addEventListener("keydown", onViewerKey);
  chooser.addEventListener("change", () => showMap(chooser.selectedIndex));
  byId("zoom-in").addEventListener("click", () => setZoom(zoom * 2));
  byId("zoom-out").addEventListener("click", () => setZoom(zoom / 2));
  byId("close").addEventListener("click", () => viewer.close());
  byId("hint").hidden = false;
})();
