// Where records come from: the base station's API, or a recording inside the page.

const RETRY = 2000; // milliseconds
const SILENCE = 8000; // without a status, which comes every second, the link is taken for dead
const MOST_PAGES = 6; // of 10,000 records, for one request of the map

async function get(path) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(4 * SILENCE) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

export class ServerFeed {
  live = true;

  /** Keeps asking until the base station answers. */
  async site() {
    for (;;) {
      try {
        return await get("site");
      } catch {
        await new Promise((resolve) => { setTimeout(resolve, RETRY); });
      }
    }
  }

  async between(kind, start, end) {
    const records = [];
    for (let page = 0, from = start; from !== null && page < MOST_PAGES; page++) {
      const answer = await get(`${kind}?start=${from}&end=${end}&limit=10000`);
      records.push(...answer.records);
      from = answer.next;
    }
    return records;
  }

  /** The time of the first estimate from `start` on, if there is one. */
  async next(start) {
    return (await get(`estimates?start=${start}&limit=1`)).records[0]?.time;
  }

  /** EventSource gives up on an error status and never notices a dead link, so both are handled here. */
  follow(handlers) {
    const stream = new EventSource("api/v1/stream");
    let watchdog;
    const restart = () => {
      clearTimeout(watchdog);
      stream.close();
      handlers.lost();
      setTimeout(() => this.follow(handlers), RETRY);
    };
    const watch = () => {
      clearTimeout(watchdog);
      watchdog = setTimeout(restart, SILENCE);
    };
    watch();
    stream.onerror = restart;
    stream.onopen = handlers.opened;
    for (const name of ["status", "records"]) {
      stream.addEventListener(name, (event) => {
        watch();
        handlers[name](JSON.parse(event.data));
      });
    }
  }
}

export class RecordedFeed {
  live = false;

  constructor(recording) {
    this.recording = recording;
  }

  async site() {
    return this.recording.site;
  }

  async between(kind, start, end) {
    return this.recording[kind].filter((record) => record.time >= start && record.time < end);
  }

  async next(start) {
    return this.recording.estimates.find((record) => record.time >= start)?.time;
  }
}
