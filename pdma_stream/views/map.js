// Draws the frames of marks.py. Ids and names reach the page only as text nodes.
"use strict";

const [NO_SERVER, OFF, EMPTY, IN_USE] = [0, 1, 2, 3];
const FULLEST = 255 - IN_USE;
const SHADES = ["#c6dbef", "#85bcdb", "#3f8fc5", "#0b4a8f"];
const [OVERLOADED, MOVE, GREY, INK] = ["#d7191c", "rgba(200, 110, 10, 0.5)", "#9aa5b1", "#1f2933"];
const MARGIN = 26;

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const unpack = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const count = (number) => number.toLocaleString("en");
const utc = (time) => `${new Date(time * 1000).toISOString().slice(0, 19).replace("T", " ")} UTC`;

function colourOf(percent, threshold) {
  if (percent > threshold) return OVERLOADED;
  return SHADES[Math.max(0, Math.ceil((percent / threshold) * SHADES.length) - 1)];
}

function describe(code) {
  const percent = code - IN_USE;
  if (percent >= 0) return `${percent}%${percent === FULLEST ? " or more" : ""}`;
  return ["no server", "down or stopped", "empty"][code];
}

function drawMark(pen, [x, y], code, radius, threshold) {
  pen.beginPath();
  if (code === OFF) {
    for (const side of [-radius, radius]) {
      pen.moveTo(x - radius * 0.6, y - side * 0.6);
      pen.lineTo(x + radius * 0.6, y + side * 0.6);
    }
    pen.strokeStyle = INK;
  } else {
    const fill = code === NO_SERVER ? GREY : code === EMPTY ? "#fff" : colourOf(code - IN_USE, threshold);
    const size = code === NO_SERVER ? 0.25 : code === EMPTY ? 0.55 : fill === OVERLOADED ? 1.25 : 1;
    pen.arc(x, y, radius * size, 0, 2 * Math.PI);
    pen.fillStyle = fill;
    pen.fill();
    pen.strokeStyle = code < IN_USE ? GREY : "#fff";
  }
  pen.stroke();
}

function drawArrow(pen, [x0, y0], [x1, y1], gap) {
  const length = Math.hypot(x1 - x0, y1 - y0) - gap;
  if (length <= 0) return;
  pen.save();
  pen.translate(x0, y0);
  pen.rotate(Math.atan2(y1 - y0, x1 - x0));
  pen.strokeStyle = pen.fillStyle = MOVE;
  pen.stroke(new Path2D(`M0 0H${Math.max(0, length - 6)}`));
  pen.fill(new Path2D(`M${length} 0l-7 -3v6z`));
  pen.restore();
}

function drawScale(pen, pixelsPerKm, width, height) {
  const most = width / 5 / pixelsPerKm;
  const power = 10 ** Math.floor(Math.log10(most));
  const length = power * [5, 2, 1].find((step) => step * power <= most);
  pen.fillStyle = INK;
  pen.font = "12px system-ui, sans-serif";
  pen.fillRect(10, height - 10, length * pixelsPerKm, 2);
  pen.fillText(`${Number(length.toPrecision(1))} km`, 16 + length * pixelsPerKm, height - 5);
}

function penFor(canvas, width, height) {
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

function makeMap(heading) {
  const canvas = make("canvas", { role: "img", ariaLabel: "Map of the servers by load" });
  const [status, pointed] = [make("span", { className: "status" }), make("div", { className: "pointed" })];
  let [names, points, loads, pointer] = [[], [], [], null];

  function namePointed() {
    const distances = pointer ? points.map(([x, y]) => Math.hypot(x - pointer[0], y - pointer[1])) : [];
    const mark = distances.indexOf(Math.min(14, ...distances));
    pointed.textContent = mark < 0 ? "" : `${names[mark]}: ${describe(loads[mark])}`;
  }
  canvas.onpointermove = canvas.onpointerdown = canvas.onpointerleave = (event) => {
    pointer = event.type === "pointerleave" ? null : [event.offsetX, event.offsetY];
    namePointed();
  };

  function draw(layout, frame) {
    const { km, threshold } = layout;
    const [spanX, spanY] = [0, 1].map((axis) => Math.max(...km.map((point) => point[axis])));
    const width = Math.max(canvas.clientWidth, 4 * MARGIN);
    const height = Math.round(Math.min(640, width * Math.min(1.15, Math.max(0.5, spanY / spanX || 0))));
    const fit = (pixels, span) => (pixels - 2 * MARGIN) / Math.max(span, 0.01);
    const scale = Math.min(fit(width, spanX), fit(height, spanY));
    const radius = Math.max(2.5, Math.min(8, 0.15 * Math.sqrt((width * height) / km.length)));
    const pen = penFor(canvas, width, height);
    points = km.map(([x, y]) => [width / 2 + (x - spanX / 2) * scale, height / 2 - (y - spanY / 2) * scale]);
    [names, loads] = [layout.names, unpack(frame.loads)];
    const routes = new DataView(unpack(frame.routes).buffer);
    for (let at = 0; at < routes.byteLength; at += 4) {
      drawArrow(pen, points[routes.getUint16(at, true)], points[routes.getUint16(at + 2, true)], radius);
    }
    const fullestLast = [...points.keys()].sort((a, b) => loads[a] - loads[b]);
    for (const mark of fullestLast) drawMark(pen, points[mark], loads[mark], radius, threshold);
    drawScale(pen, scale, width, height);
    const drawn = frame.drawn < frame.moves ? ` (${count(frame.drawn)} drawn)` : "";
    status.textContent =
      `${count(frame.active)} active, ${count(frame.overloaded)} overloaded, ${count(frame.moves)} moved${drawn}`;
    namePointed();
  }
  return { node: make("div", { className: "panel" }, make("header", {}, heading, status), canvas, pointed), draw };
}

function makeLegend(threshold) {
  const bound = (step) => Math.floor((threshold * step) / SHADES.length);
  const entries = [
    [NO_SERVER, describe(NO_SERVER)],
    [OFF, describe(OFF)],
    [EMPTY, describe(EMPTY)],
    ...SHADES.map((_, step) => [IN_USE + bound(step + 1), `to ${bound(step + 1)}%`]),
    [255, "overloaded"],
    [null, "migration"],
  ];
  const keys = entries.map(([code, text]) => {
    const canvas = make("canvas");
    const pen = penFor(canvas, 20, 20);
    if (code === null) drawArrow(pen, [0, 10], [20, 10], 0);
    else drawMark(pen, [10, 10], code, 6, threshold);
    return make("span", {}, canvas, text);
  });
  return make("div", { className: "legend" }, ...keys);
}
