// The records around one moment, and what the map shows of them then.

export const RECENT = 300; // seconds for which events, passes and still sources stay
export const TRAIL = 90; // seconds of a track's past that are drawn
const FIX_LIFE = 20;

/** Seconds for which a measurement is shown. It covers a late verdict and a missed snapshot. */
export const freshness = (site) => 2 + 3 * site.snapshot;

const estimateKey = (r) => JSON.stringify([r.kind, r.time, r.track, r.zone, r.node, r.east, r.north]);
const measurementKey = (r) => JSON.stringify([r.kind, r.time, r.node, r.bearing, r.frequency]);

function groupBy(records, key) {
  const groups = new Map();
  for (const record of records) {
    if (!groups.has(record[key])) groups.set(record[key], []);
    groups.get(record[key]).push(record);
  }
  return groups;
}

export class History {
  #estimates = new Map();
  #measurements = new Map();

  constructor(site) {
    this.fresh = freshness(site);
    this.snapshot = site.snapshot;
  }

  /** Records may come twice, from the store and from the stream. A later verdict replaces an earlier one. */
  add({ estimates = [], measurements = [] }) {
    for (const record of estimates) if (record.time != null) this.#estimates.set(estimateKey(record), record);
    for (const record of measurements) {
      const key = measurementKey(record);
      if (record.used != null || !this.#measurements.has(key)) this.#measurements.set(key, record);
    }
  }

  forgetBefore(time) {
    for (const [records, life] of [[this.#estimates, RECENT], [this.#measurements, this.fresh]]) {
      for (const [key, record] of records) if (record.time < time - life) records.delete(key);
    }
  }

  at(time) {
    const within = (records, life) => [...records.values()]
      .filter((record) => record.time <= time && record.time >= time - life)
      .sort((a, b) => a.time - b.time);
    const kinds = groupBy(within(this.#estimates, RECENT), "kind");
    const of = (kind, life = RECENT) => (kinds.get(kind) ?? []).filter((record) => record.time >= time - life);
    const heard = within(this.#measurements, this.fresh);
    const bearings = groupBy(heard.filter((record) => record.kind === "bearing"), "node");
    return {
      time,
      tracks: [...groupBy(of("track", TRAIL), "track").values()].map((trail) => (
        { trail, head: trail.at(-1), alive: trail.at(-1).time >= time - this.fresh }
      )),
      sources: [...groupBy(of("source"), "track").values()].map((records) => records.at(-1)),
      fixes: of("fix", FIX_LIFE),
      events: of("event"),
      passes: of("pass"),
      recent: ["event", "pass", "flyby", "enter", "leave"].flatMap((kind) => of(kind)).sort((a, b) => b.time - a.time),
      rays: [...bearings.values()].flatMap((records) => this.#latest(records)),
      heard: new Map(heard.map((record) => [record.node, record])),
    };
  }

  /** One node's last snapshot that has a verdict, or else its last of all. */
  #latest(records) {
    const last = records.findLast((record) => record.used != null) ?? records.at(-1);
    return records.filter((record) => Math.abs(record.time - last.time) < this.snapshot / 2);
  }
}
