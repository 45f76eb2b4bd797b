// The Leaflet map: its background, the way from site metres to the screen, and popups.

import { Painter } from "./painter.js";
import { element } from "./words.js";

const EQUATOR = 6378137; // WGS 84
const ECCENTRICITY_SQUARED = 0.00669438;
const DEGREES = 180 / Math.PI;
const LEAST_EXTENT = 50; // metres shown around a single node
const TOUCH = 18; // pixels within which a click finds a marker

/** The site's transverse Mercator plane to the globe, to second order: within 0.1 m at 10 km in middle latitudes. */
export function toGlobe([latitude, longitude], east, north) {
  const origin = latitude / DEGREES;
  const squash = (angle) => 1 - ECCENTRICITY_SQUARED * Math.sin(angle) ** 2;
  const meridian = (angle) => EQUATOR * (1 - ECCENTRICITY_SQUARED) / squash(angle) ** 1.5;
  const foot = origin + north / meridian(origin + north / (2 * EQUATOR));
  const across = east * Math.sqrt(squash(foot)) / EQUATOR;
  return [
    (foot - across * east * Math.tan(foot) / (2 * meridian(foot))) * DEGREES,
    longitude + across / Math.cos(foot) * DEGREES,
  ];
}

export class View {
  #targets = [];
  #following = true; // until the user moves the map, it keeps everything in sight
  #moving = false;

  constructor(site, changed, pick) {
    this.site = site;
    this.place = site.map ? (east, north) => toGlobe(site.origin, east, north) : (east, north) => [north, east];
    this.map = L.map("map", {
      ...(site.map ? { minZoom: 3, maxZoom: 23 } : { crs: L.CRS.Simple, minZoom: -12, maxZoom: 7 }),
      zoomAnimation: false, // the canvas is redrawn at each step instead
      zoomSnap: 0,
      zoomDelta: 0.5,
      attributionControl: false,
      scrollWheelZoom: window === window.top, // inside a report the wheel scrolls the page
    });
    if (site.map) {
      L.tileLayer(site.map.tiles, { maxNativeZoom: site.map.max_zoom, maxZoom: 23 }).addTo(this.map);
      const credit = element("span", site.map.attribution).innerHTML;
      L.control.attribution({ prefix: false }).addAttribution(credit).addTo(this.map);
    }
    L.control.scale({ imperial: false, maxWidth: 140 }).addTo(this.map);
    this.canvas = this.map.createPane("scene").appendChild(element("canvas"));
    this.painter = new Painter(this.canvas, site);
    this.#fit(site.nodes);
    this.map.on("move zoom resize", changed);
    this.map.on("dragstart zoomstart keydown", () => { this.#following &&= this.#moving; });
    this.map.on("click", ({ containerPoint }) => pick(this.#targetAt(containerPoint)));
    this.map.on("mousemove", ({ containerPoint }) => {
      this.map.getContainer().classList.toggle("pointing", Boolean(this.#targetAt(containerPoint)));
    });
    document.getElementById("fit").onclick = () => {
      this.#following = true;
      this.fitted = null;
      changed();
    };
    new ResizeObserver(() => {
      this.map.invalidateSize();
      this.fitted = null;
      changed();
    }).observe(this.map.getContainer());
  }

  /** Pixels from the map's corner, without Leaflet's rounding. */
  screen(east, north) {
    const { x, y } = this.map.project(this.place(east, north)).subtract(this.map.getPixelBounds().min);
    return [x, y];
  }

  render(scene, nodes) {
    const shown = [
      ...nodes, ...scene.tracks.flatMap(({ trail, head }) => [trail[0], head]), ...scene.sources, ...scene.fixes.slice(-1),
      ...scene.events, ...scene.passes,
    ];
    const bounds = this.map.getBounds().pad(-0.03);
    const outside = ({ east, north }) => !bounds.contains(this.place(east, north));
    if (this.#following && (!this.fitted || shown.some(outside))) this.#fit(shown);
    L.DomUtil.setPosition(this.canvas, this.map.containerPointToLayerPoint([0, 0]));
    this.#targets = this.painter.paint(scene, nodes, this.map.getSize(), (east, north) => this.screen(east, north));
  }

  /** Open a popup of [name, value] rows, and bring it into sight. */
  explain({ east, north }, heading, rows) {
    const list = element("dl");
    for (const [name, value] of rows) list.append(element("dt", name), element("dd", value));
    const content = element("div");
    content.append(element("strong", heading), list);
    this.#following = false;
    const maxHeight = this.map.getSize().y - 120;
    L.popup({ minWidth: 200, maxWidth: 270, maxHeight, offset: [0, -2], autoPanPaddingTopLeft: [50, 52] })
      .setLatLng(this.place(east, north)).setContent(content).openOn(this.map);
  }

  #fit(things) {
    const corners = this.site.zones.flatMap((zone) => zone.polygon);
    const [first] = things;
    const points = [
      ...things.map(({ east, north }) => [east, north]), ...corners,
      ...(things.length > 1 ? [] : [-1, 1].map((side) => [first.east + side * LEAST_EXTENT, first.north + side * LEAST_EXTENT])),
    ];
    this.#moving = true;
    this.map.fitBounds(L.latLngBounds(points.map((point) => this.place(...point))).pad(0.12), {
      animate: false, paddingBottomRight: [0, 40], // room for the scale and the key
    });
    this.#moving = false;
    this.fitted = true;
  }

  #targetAt({ x, y }) {
    const distance = ({ at }) => Math.hypot(at[0] - x, at[1] - y);
    return this.#targets.filter((target) => distance(target) < TOUCH).sort((a, b) => distance(a) - distance(b))[0]?.thing;
  }
}
