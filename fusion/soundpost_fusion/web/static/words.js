// Records in words. Everything here ends up in textContent, never in markup.

const CHI2_95 = 5.991; // squared Mahalanobis radius of the 95% ellipse in two dimensions
const POINTS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"];
const TRACK_COLOURS = 6;

/** Half axes in metres of a covariance's 95% ellipse, and the long axis' angle from east, anticlockwise. */
export function ellipse(cov) {
  const mean = (cov[0][0] + cov[1][1]) / 2;
  const spread = Math.hypot((cov[0][0] - cov[1][1]) / 2, cov[0][1]);
  return {
    long: Math.sqrt(CHI2_95 * (mean + spread)),
    short: Math.sqrt(CHI2_95 * Math.max(mean - spread, 0)),
    angle: Math.atan2(2 * cov[0][1], cov[0][0] - cov[1][1]) / 2,
  };
}

export function metres(value) {
  const size = Math.abs(value);
  return size >= 1e4 ? `${(value / 1000).toFixed(0)} km` : `${value.toFixed(size < 10 ? 1 : 0)} m`;
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

let formats;

/** Show times in the site's zone, or in the browser's if it has none or the browser does not know it. */
export function useZone(timeZone) {
  try {
    formats = [{ timeStyle: "medium", hourCycle: "h23" }, { year: "numeric", month: "short", day: "numeric", timeZoneName: "short" }]
      .map((style) => new Intl.DateTimeFormat(undefined, { ...style, timeZone: timeZone ?? undefined }));
  } catch {
    useZone(null);
  }
}

export const clock = (time) => formats[0].format(time * 1000);
export const day = (time) => formats[1].format(time * 1000);

const speedOf = (record) => record.speed ?? Math.hypot(record.v_east, record.v_north);
const courseOf = (record) => record.course ?? (Math.atan2(record.v_east, record.v_north) * 180 / Math.PI + 360) % 360;
const compass = (degrees) => `${POINTS[Math.round(degrees / 45) % 8]} ${Math.round(degrees) % 360}°`;
const count = (items, noun) => `${items.length} ${noun}${items.length === 1 ? "" : "s"}`;
export const pace = (record) => `${(speedOf(record) * 3.6).toFixed(0)} km/h`;

/** The name of the CSS variable that colours a record. */
export function tint(record) {
  if (record.kind === "track" || record.kind === "source") return `--track-${Math.abs(record.track - 1) % TRACK_COLOURS}`;
  return { event: "--event", pass: "--pass", flyby: "--pass", fix: "--fix" }[record.kind] ?? "--zone";
}

export function title(record) {
  switch (record.kind) {
    case "track": return `Track ${record.track}`;
    case "source": return `Source ${record.track}`;
    case "enter": return `Track ${record.track} entered ${record.zone}`;
    case "leave": return `Track ${record.track} ${record.ended ? "ended in" : "left"} ${record.zone}`;
    case "flyby": return `Flyby at ${record.node}`;
    default: return record.kind[0].toUpperCase() + record.kind.slice(1) + [record.event, record.label].map((name) => (name ? ` ${name}` : "")).join("");
  }
}

/** One line below a record's title. */
export function detail(record) {
  if (record.zone !== undefined) return "";
  if (record.kind === "flyby") return `${pace(record)} · ${metres(record.distance)} away`;
  const motion = { track: () => compass(courseOf(record)), pass: () => `${pace(record)} ${compass(record.course)}` };
  return [
    motion[record.kind]?.(),
    `±${metres(ellipse(record.cov).long)}`,
    record.nodes.length ? count(record.nodes, "node") : "coasting",
    record.rejected?.length && `${record.rejected.length} rejected`,
    record.mirror && "or its mirror image",
  ].filter(Boolean).join(" · ");
}

/** [name, value] rows for a record's popup. */
export function facts(record) {
  const moving = record.kind === "track" || record.kind === "pass";
  const { long, short } = ellipse(record.cov);
  return [
    ["Time", clock(record.time)],
    ["East, north", `${record.east.toFixed(1)}, ${record.north.toFixed(1)} m`],
    record.up != null && ["Up", metres(record.up)],
    record.latitude != null && ["Lat, lon", `${record.latitude.toFixed(6)}, ${record.longitude.toFixed(6)}`],
    ["95% ellipse", `±${metres(long)} by ±${metres(short)}`],
    moving && ["Speed", `${pace(record)} (${speedOf(record).toFixed(1)} m/s)`],
    moving && ["Course", compass(courseOf(record))],
    record.frequency != null && ["Pitch", `${record.frequency.toFixed(1)} Hz`],
    ["Nodes", record.nodes.join(", ") || "none: coasting"],
    record.rejected?.length && ["Rejected", record.rejected.join(", ")],
    ["Method", record.method],
  ].filter(Boolean);
}

/** [name, value] rows for a node's popup. `now` is the base station's clock. */
export function nodeFacts(node, now) {
  const milliseconds = (seconds) => `${(seconds * 1000).toFixed(1)} ms`;
  return [
    node.state && ["State", node.state],
    ...(node.problems ?? []).map((problem) => ["Problem", problem]),
    ["Detects", node.detect.join(", ")],
    ["East, north", `${node.east.toFixed(1)}, ${node.north.toFixed(1)} m`],
    node.last_seen != null && ["Last heard", `${duration(now - node.last_seen)} ago`],
    node.levels?.length && ["Levels", `${node.levels.map((level) => level?.toFixed(0) ?? "none").join(", ")} dBFS`],
    node.clock_offset != null && ["Clock ahead", milliseconds(node.clock_offset)],
    node.round_trip != null && ["Round trip", milliseconds(node.round_trip)],
    node.spool_fill != null && ["Spool", `${(node.spool_fill * 100).toFixed(0)}% full`],
    node.heading_bias != null && ["Heading bias", `${node.heading_bias.toFixed(1)}°`],
  ].filter(Boolean);
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text }, className ? { className } : {});
}
