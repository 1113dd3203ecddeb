// The map, and the gateway that a click on it tries.

import { ofFleet } from "./api.js";
import { comparedWithToday } from "./comparison.js";
import { $, answerIn, clearAnswer, element, fill, onSubmit, paragraph, strong, table, whenChanged } from "./dom.js";
import { drawMap, weakestFirst } from "./map-canvas.js";
import { deviceLink } from "./route.js";
import { number, whole } from "./words.js";

const WEAKEST_LISTED = 5;

let site = null;
let fetched = null;
let tried = null;
let picture = null;

export function reset() {
  site = null;
  fetched = null;
  tried = null;
  $("place").reset();
  clearAnswer($("gateway-answer"));
}

function redraw() {
  if (site && !$("view-map").hidden) picture = drawMap($("map"), site, tried);
}

function showWeakest(devices) {
  const rows = devices.map((each) => [deviceLink(each.id), number(each.margin_db, " dB"), number(each.delivery_pct, "%")]);
  fill($("weakest"), element("h3", {}, "Weakest links"), table(["Device", "Margin", "Last delivery"], rows));
}

export async function show(fleet) {
  const news = `${fleet.name} ${fleet.devices} ${fleet.calibration.version}`;
  if (fetched !== news) site = await ofFleet("map");
  fetched = news;
  redraw();
  whenChanged("weakest", weakestFirst(site.devices).slice(0, WEAKEST_LISTED), showWeakest);
  $("map-note").textContent = [
    fleet.is_mesh ? "Each line leads to a device's parent." : "Each line leads to the gateway that hears a device best.",
    "The weakest devices are named first, as far as there is room.",
    site.sampled_from && `This is a sample of ${whole(site.devices.length)} of the ${whole(site.sampled_from)} devices.`,
    !site.is_surveyed && "The devices' places are not known, so these are assumed.",
  ].filter(Boolean).join(" ");
}

function mark([east, north]) {
  tried = [east, north];
  $("place").elements.east.value = east;
  $("place").elements.north.value = north;
  redraw();
}

async function withGatewayAt([east, north]) {
  mark([east, north]);
  const heights = site.gateway_heights_m;
  const present = site.gateways_m.map((place, row) => [...place, heights[row]]);
  const answer = await comparedWithToday({ gateways: { positions_m: [...present, [east, north, heights[0]]] } });
  return [paragraph(strong(`With one more gateway at ${east} m east, ${north} m north`)), ...answer];
}

const tryAt = (place) => answerIn($("gateway-answer"), () => withGatewayAt(place));

$("map").onclick = ({ offsetX, offsetY }) => picture && tryAt(picture.placeAt(offsetX, offsetY));
$("map").onpointermove = ({ offsetX, offsetY }) => {
  const near = picture?.deviceAt(offsetX, offsetY);
  $("map").title = near ? `${near.id}: margin ${number(near.margin_db, " dB")}, delivery ${number(near.delivery_pct, "%")}` : "";
};
onSubmit($("place"), () => tryAt(["east", "north"].map((name) => $("place").elements[name].valueAsNumber)));
$("suggest").onclick = () => answerIn($("gateway-answer"), async () => {
  const { sites } = await ofFleet("gateway-sites", {});
  return withGatewayAt(sites[0].position_m);
});
addEventListener("resize", redraw);
