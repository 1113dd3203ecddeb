// Draws the map on a canvas, because thousands of SVG markers would make the page crawl.

import { colour } from "./plots.js";
import { whole } from "./words.js";

const EDGE_PX = 26;
const LABEL_HEIGHT_PX = 12;
const MOST_NAMED = 300; // in a larger fleet, names would hide the devices,
const FEW_NAMED = 12; // so only the weakest get one
const LONGEST_LABEL = 20; // characters

const quality = (margin) => (margin == null ? "unknown" : margin < 3 ? "poor" : margin < 10 ? "fair" : "good");

export const weakestFirst = (devices) => devices.toSorted((a, b) => (a.margin_db ?? 1e9) - (b.margin_db ?? 1e9));

// Fits places in metres into a canvas, with north up.
function projection(places, width, height) {
  const [[left, right], [bottom, top]] = [0, 1].map((axis) =>
    [Math.min, Math.max].map((end) => places.reduce((found, place) => end(found, place[axis]), places[0][axis])));
  const scale = Math.min((width - 2 * EDGE_PX) / (right - left || 1), (height - 2 * EDGE_PX) / (top - bottom || 1));
  const [east, north] = [(left + right) / 2, (bottom + top) / 2];
  const rounded = (metres) => Number(metres.toFixed(scale > 1 ? 1 : 0));
  return {
    scale,
    pixel: ([x, y]) => [width / 2 + scale * (x - east), height / 2 - scale * (y - north)],
    placeAt: (x, y) => [rounded(east + (x - width / 2) / scale), rounded(north - (y - height / 2) / scale)],
  };
}

function drawLinks(pen, dots, gateways, colours) {
  const byId = new Map(dots.map((dot) => [dot.id, dot.at]));
  const isMesh = dots.some((dot) => dot.parent);
  pen.globalAlpha = isMesh ? 0.8 : Math.min(0.25, 40 / dots.length);
  pen.lineWidth = isMesh ? 1.5 : 1;
  for (const dot of dots) {
    const end = byId.get(dot.parent) ?? gateways[dot.gateway];
    if (!end) continue;
    pen.strokeStyle = colours[quality(dot.margin_db)];
    pen.beginPath();
    pen.moveTo(...dot.at);
    pen.lineTo(...end);
    pen.stroke();
  }
  pen.globalAlpha = 1;
}

function drawDisc(pen, [x, y], radius, fill) {
  pen.fillStyle = fill;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.fill();
}

// Names each device in turn, unless its name would cover another name or leave the canvas.
function drawNames(pen, dots, radius, width) {
  const taken = [];
  pen.fillStyle = colour("ink");
  pen.strokeStyle = "#fff";
  pen.lineWidth = 3;
  for (const { id, at } of dots.length > MOST_NAMED ? dots.slice(0, FEW_NAMED) : dots) {
    const text = id.length > LONGEST_LABEL ? `…${id.slice(1 - LONGEST_LABEL)}` : id;
    const length = pen.measureText(text).width;
    const x = Math.min(Math.max(at[0] - length / 2, 2), width - length - 2);
    const y = at[1] - radius - 3;
    const covers = (other) => x < other.x + other.length + 6 && other.x < x + length + 6 && Math.abs(y - other.y) < LABEL_HEIGHT_PX;
    if (taken.some(covers)) continue;
    taken.push({ x, y, length });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
}

function drawScale(pen, scale, width, height) {
  const metres = 10 ** Math.floor(Math.log10(width / 3 / scale));
  pen.fillStyle = colour("quiet");
  pen.fillRect(6, height - 6, metres * scale, 2);
  pen.fillText(`${whole(metres)} m`, 6, height - 10);
}

// Returns how to find the place and the device at a pixel. `tried` is a new gateway's place, or null.
export function drawMap(canvas, { devices, gateways_m }, tried) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "10px system-ui, sans-serif";
  pen.lineJoin = "round";
  const { scale, pixel, placeAt } = projection([...devices.map((each) => each.position_m), ...gateways_m], width, height);
  const dots = weakestFirst(devices).map((each) => ({ ...each, at: pixel(each.position_m) }));
  const gateways = gateways_m.map(pixel);
  const radius = Math.max(1.5, Math.min(4.5, 70 / Math.sqrt(devices.length)));
  const colours = Object.fromEntries(["good", "fair", "poor", "unknown"].map((name) => [name, colour(name)]));

  drawLinks(pen, dots, gateways, colours);
  for (const dot of dots.toReversed()) drawDisc(pen, dot.at, radius, colours[quality(dot.margin_db)]);
  drawNames(pen, dots, radius, width);
  for (const [x, y] of gateways) pen.fillRect(x - 6, y - 6, 12, 12);
  if (tried) {
    const [x, y] = pixel(tried);
    drawDisc(pen, [x, y], 16, "#2e7d3240");
    pen.fillStyle = colour("met");
    pen.fillRect(x - 6, y - 6, 12, 12);
  }
  drawScale(pen, scale, width, height);
  return { placeAt, deviceAt: (x, y) => dots.find(({ at }) => Math.hypot(at[0] - x, at[1] - y) < radius + 3) };
}
