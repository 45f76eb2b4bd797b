// Draws one moment on a canvas, which stays quick with a thousand nodes.

import { RECENT, TRAIL } from "./history.js";
import { clock, ellipse, pace, tint, title } from "./words.js";

const TURN = 2 * Math.PI;
const RADIANS = Math.PI / 180;
const GRID_PIXELS = 56; // the least between grid lines
const LEAD = 3; // seconds of travel that a track's arrow shows
const PASS_SECONDS = 6; // of a pass that are drawn either side of its time
const CROWDED = 45; // pixels between nodes below which, on a large site, healthy ones are mere dots
const MANY_NODES = 30;

export class Painter {
  constructor(canvas, site) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d");
    this.site = site;
    const range = (key) => Math.max(...site.nodes.map((node) => node[key])) - Math.min(...site.nodes.map((node) => node[key]));
    this.spacing = Math.hypot(range("east"), range("north")) / Math.sqrt(2 * site.nodes.length);
    this.rayLength = Math.max(2.3 * this.spacing, 100);
  }

  /** Paint, and return what can be clicked, as { at, thing }. `screen` turns metres into pixels. */
  paint(scene, nodes, size, screen) {
    const { pen, canvas } = this;
    const style = getComputedStyle(document.body);
    const colours = {};
    this.colour = (name) => colours[name] ??= style.getPropertyValue(name).trim();
    Object.assign(this, { size, screen, font: style.fontFamily, targets: [], labels: [], clear: [] });
    const { east, north } = nodes[0];
    this.scale = (screen(east + 100, north)[0] - screen(east, north)[0]) / 100;
    Object.assign(canvas, { width: size.x * devicePixelRatio, height: size.y * devicePixelRatio });
    Object.assign(canvas.style, { width: `${size.x}px`, height: `${size.y}px` });
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = pen.lineCap = "round";

    const age = (record) => scene.time - record.time;
    if (!this.site.map) this.#grid();
    for (const zone of this.site.zones) this.#zone(zone);
    const aims = [...scene.tracks.filter(({ alive }) => alive).map(({ head }) => head), ...scene.sources, ...scene.fixes.slice(-1)];
    for (const ray of scene.rays) this.#ray(ray, aims);
    for (const track of scene.tracks) this.#trail(track.trail, age);
    for (const fix of scene.fixes.slice(0, -1)) this.#fill(this.#circle(this.#at(fix), 2.5), "--fix", 0.4);
    for (const pass of scene.passes) this.#pass(pass, 1 - 0.7 * age(pass) / RECENT);
    for (const event of scene.events) this.#event(event, age(event));
    const crowded = nodes.length > MANY_NODES && this.spacing * this.scale < CROWDED;
    for (const node of nodes) this.#node(node, scene.heard.has(node.id), crowded);
    for (const record of aims) this.#source(record);
    this.#placeLabels();
    return this.targets;
  }

  #at(thing) {
    return this.screen(thing.east, thing.north);
  }

  #line(points, closed = false) {
    const path = new Path2D();
    for (const point of points) path.lineTo(...point);
    if (closed) path.closePath();
    return path;
  }

  #circle([x, y], radius) {
    const path = new Path2D();
    path.arc(x, y, radius, 0, TURN);
    return path;
  }

  /** A star of `corners` points, or a polygon when both radii are the same. */
  #star([x, y], corners, outer, inner) {
    return this.#line(Array.from({ length: 2 * corners }, (_, k) => {
      const radius = k % 2 ? inner : outer;
      return [x + radius * Math.sin(k * Math.PI / corners), y - radius * Math.cos(k * Math.PI / corners)];
    }), true);
  }

  #fill(path, colour, alpha = 1) {
    Object.assign(this.pen, { fillStyle: this.colour(colour), globalAlpha: alpha }).fill(path);
  }

  #stroke(path, colour, width, alpha = 1, dashes = []) {
    this.pen.setLineDash(dashes);
    const strokeStyle = typeof colour === "string" ? this.colour(colour) : colour;
    Object.assign(this.pen, { strokeStyle, lineWidth: width, globalAlpha: alpha }).stroke(path);
  }

  #marker(path, thing, colour, alpha = 1) {
    this.#stroke(path, "--panel", 4, alpha);
    this.#fill(path, colour, alpha);
    this.targets.push({ at: this.#at(thing), thing });
  }

  #grid() {
    const { pen, size, scale } = this;
    const decade = 10 ** Math.floor(Math.log10(GRID_PIXELS / scale));
    const step = [1, 2, 5, 10].map((factor) => factor * decade).find((metres) => metres * scale >= GRID_PIXELS);
    const [left, top] = this.screen(0, 0);
    const named = (metres) => `${Number(metres.toPrecision(12))}`.replace("-", "−");
    pen.font = `10px ${this.font}`;
    for (const [origin, extent, upright] of [[left, size.x, true], [top, size.y, false]]) {
      for (let k = Math.ceil(-origin / (step * scale)); origin + k * step * scale < extent; k++) {
        const at = Math.round(origin + k * step * scale) + 0.5;
        this.#stroke(this.#line(upright ? [[at, 0], [at, size.y]] : [[0, at], [size.x, at]]), k % 5 ? "--grid" : "--grid-strong", 1);
        Object.assign(pen, { fillStyle: this.colour("--soft"), globalAlpha: 0.8 });
        if (upright) pen.fillText(named(k * step), at + 4, size.y - 5);
        else if (at > 145 && at < size.y - 55) pen.fillText(named(-k * step), 5, at - 4);
      }
    }
    document.getElementById("grid-step").textContent = `Grid ${named(step)} m`;
  }

  #zone(zone) {
    const corners = zone.polygon.map((corner) => this.screen(...corner));
    const path = this.#line(corners, true);
    this.#fill(path, "--zone", 0.09);
    this.#stroke(path, "--zone", 1.2, 0.7, [2, 4]);
    this.labels.push({ at: corners.reduce((a, b) => (b[1] > a[1] ? b : a)), text: zone.name, colour: "--soft", rank: 3 });
  }

  /** A ray reaches a little past the source that it points at, or else fades out within the site. */
  #ray(ray, aims) {
    const rejected = ray.used === false;
    const toward = [Math.sin(ray.bearing * RADIANS), Math.cos(ray.bearing * RADIANS)];
    const hits = aims.map(({ east, north }) => [east - ray.east, north - ray.north])
      .filter(([east, north]) => east * toward[0] + north * toward[1] > Math.cos(8 * RADIANS) * Math.hypot(east, north));
    const length = hits.length && !rejected ? 1.35 * Math.min(...hits.map((offset) => Math.hypot(...offset))) : this.rayLength;
    const ends = [this.#at(ray), this.screen(ray.east + length * toward[0], ray.north + length * toward[1])];
    const colour = this.colour(rejected ? "--rejected" : "--ray");
    const fading = this.pen.createLinearGradient(...ends.flat());
    for (const [stop, alpha] of [[0, "e6"], [0.7, "99"], [1, "00"]]) fading.addColorStop(stop, colour + alpha);
    this.#stroke(this.#line(ends), fading, 1.6, 1, rejected ? [6, 6] : []);
  }

  #trail(trail, age) {
    this.clear.push(...trail.slice(-12).map((record) => this.#at(record)));
    this.pen.lineCap = "butt";
    trail.slice(1).forEach((record, k) => {
      const step = this.#line([this.#at(trail[k]), this.#at(record)]);
      this.#stroke(step, tint(record), 3, 0.9 * (1 - age(record) / TRAIL), record.nodes.length ? [] : [2, 3]);
    });
    this.pen.lineCap = "round";
  }

  #uncertainty(record, alpha = 1) {
    const { long, short, angle } = ellipse(record.cov);
    const path = new Path2D();
    path.ellipse(...this.#at(record), long * this.scale, short * this.scale, -angle, 0, TURN);
    this.#fill(path, tint(record), 0.14 * alpha);
    this.#stroke(path, tint(record), 1, 0.6 * alpha);
    if (!record.mirror) return;
    const at = this.screen(...record.mirror);
    this.#stroke(this.#circle(at, 6), tint(record), 1.5, alpha, [2, 3]);
    this.labels.push({ at, text: "or here", colour: tint(record), rank: 3 });
  }

  #arrow(from, to, colour, alpha = 1) {
    const angle = Math.atan2(to[1] - from[1], to[0] - from[0]);
    const barb = (side) => [to[0] - 7 * Math.cos(angle + side), to[1] - 7 * Math.sin(angle + side)];
    this.#stroke(this.#line([from, to, barb(0.5), to, barb(-0.5)]), colour, 1.8, alpha);
  }

  #source(record) {
    const at = this.#at(record);
    const moving = record.kind === "track";
    this.#uncertainty(record);
    if (moving && Math.hypot(record.v_east, record.v_north) * LEAD * this.scale > 14) {
      const tip = this.screen(record.east + LEAD * record.v_east, record.north + LEAD * record.v_north);
      this.#arrow(at, tip, tint(record));
      this.clear.push(tip, [(at[0] + tip[0]) / 2, (at[1] + tip[1]) / 2]);
    }
    this.#marker(this.#circle(at, 5.5), record, tint(record));
    if (!record.nodes.length) this.#fill(this.#circle(at, 3), "--panel");
    this.labels.push({ at, text: title(record) + (moving ? ` · ${pace(record)}` : ""), colour: tint(record), rank: 0 });
  }

  #event(event, age) {
    const at = this.#at(event);
    const alpha = 1 - 0.7 * age / RECENT;
    this.#uncertainty(event, alpha);
    if (age < 10) for (const radius of [15, 22]) this.#stroke(this.#circle(at, radius), "--event", 1.2, (1 - age / 10) * 12 / radius);
    this.#marker(this.#star(at, 4, 10, 3.8), event, "--event", alpha);
    this.labels.push({ at, text: clock(event.time), colour: "--event", rank: 2 + age / RECENT });
  }

  /** The arc through the pass's position: a chord is as long as the arc times sinc of half the turn. */
  #pass(pass, alpha) {
    const points = Array.from({ length: 25 }, (_, k) => {
      const length = pass.speed * PASS_SECONDS * (k / 12 - 1);
      const half = pass.curvature * length / 2;
      const chord = half ? length * Math.sin(half) / half : length;
      const course = pass.course * RADIANS - half;
      return this.screen(pass.east + chord * Math.sin(course), pass.north + chord * Math.cos(course));
    });
    this.#stroke(this.#line(points), "--pass", 2, 0.7 * alpha);
    this.#arrow(points.at(-2), points.at(-1), "--pass", alpha);
    this.#uncertainty(pass, alpha);
    this.#marker(this.#star(this.#at(pass), 2, 7.5, 7.5), pass, "--pass", alpha);
    this.labels.push({ at: this.#at(pass), text: `Pass · ${pace(pass)}`, colour: "--pass", rank: 3 - alpha });
  }

  /** Health shows in the sign on a node as well as in its colour. */
  #node(node, hearing, crowded) {
    const half = 7;
    const [x, y] = this.#at(node);
    if (x < -half || y < -half || x > this.size.x + half || y > this.size.y + half) return;
    const colour = `--${node.state ?? "finished"}`;
    const unwell = node.state === "unwell" || node.state === "silent";
    if (crowded && !unwell) {
      this.#fill(this.#circle([x, y], 2), colour, 0.7);
      this.targets.push({ at: [x, y], thing: node, faint: true });
      return;
    }
    if (hearing) this.#fill(this.#circle([x, y], 2.3 * half), "--ray", 0.16);
    const path = new Path2D();
    path.roundRect(x - half, y - half, 2 * half, 2 * half, half / 2);
    this.#marker(path, node, colour);
    const signs = { unwell: "M0-3.5v3.7M0 3.4v.1", silent: "M-3-3l6 6M3-3l-6 6" };
    this.pen.save();
    this.pen.translate(x, y);
    if (unwell) this.#stroke(new Path2D(signs[node.state]), "--panel", 2);
    else if (node.state !== "waiting") this.#fill(this.#circle([0, 0], half / 3), "--panel");
    this.pen.restore();
    this.labels.push({ at: [x, y], text: node.id, colour: "--ink", rank: unwell ? 0.5 : 1 });
  }

  /** The most important first, each on the first side where it covers nothing. */
  #placeLabels() {
    const { pen, size } = this;
    pen.font = `600 12px ${this.font}`;
    pen.setLineDash([]);
    const taken = [...this.targets.filter(({ faint }) => !faint).map(({ at }) => at), ...this.clear]
      .map(([x, y]) => [x - 6, y - 6, x + 6, y + 6]);
    const free = ([left, top, right, bottom]) => left > 0 && right < size.x && top > 0 && bottom < size.y
      && !taken.some((box) => left < box[2] && right > box[0] && top < box[3] && bottom > box[1]);
    for (const { at: [x, y], text: whole, colour } of this.labels.sort((a, b) => a.rank - b.rank).slice(0, 300)) {
      const text = whole.length > 30 ? `${whole.slice(0, 15)}…${whole.slice(-14)}` : whole; // or it would fit nowhere
      const width = pen.measureText(text).width;
      const box = [
        [-width / 2, 13], [-width / 2, -27], [14, -7], [-14 - width, -7], [9, 12], [9, -26], [-9 - width, -26], [-9 - width, 12],
      ].map(([right, down]) => [x + right, y + down, x + right + width, y + down + 14]).find(free);
      if (!box) continue;
      taken.push(box);
      Object.assign(pen, { globalAlpha: 1, lineWidth: 4, strokeStyle: this.colour("--ground"), fillStyle: this.colour(colour) });
      pen.strokeText(text, box[0], box[1] + 11);
      pen.fillText(text, box[0], box[1] + 11);
    }
  }
}
