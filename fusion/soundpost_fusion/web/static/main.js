// Joins a feed to the map, the panel and the time slider.

import { RecordedFeed, ServerFeed } from "./feeds.js";
import { History, RECENT, freshness } from "./history.js";
import { Panel } from "./panel.js";
import { Timeline } from "./timeline.js";
import { View } from "./view.js";
import { facts, nodeFacts, title, useZone } from "./words.js";

const byId = (id) => document.getElementById(id);
const recording = JSON.parse(byId("recording")?.textContent ?? "null");
const feed = recording ? new RecordedFeed(recording) : new ServerFeed();
const site = await feed.site();

useZone(site.timezone);

const present = new History(site);
let status = { time: null, problems: [], nodes: [] };
let nodes = site.nodes;
let connected = !feed.live;
let behind = true; // the stream has a gap, to be filled from the store
let frame = null;
let pending = null;
let cost = 0; // milliseconds that the last render took

const view = new View(site, redraw, pick);
const panel = new Panel(pick, redraw);
const timeline = new Timeline(feed, site, redraw);

function redraw() {
  frame ??= requestAnimationFrame(render);
}

/** For news, which on a large site comes faster than is worth drawing. */
function redrawSoon() {
  pending ??= setTimeout(() => {
    pending = null;
    redraw();
  }, 4 * cost);
}

function render() {
  const began = performance.now();
  frame = null;
  const playback = timeline.time !== null;
  const time = timeline.time ?? status.time ?? status.stored?.[1] ?? null;
  const scene = ((playback && timeline.history) || present).at(time ?? -Infinity);
  if (recording) scene.sources = recording.sources; // a report knows from the start where they are
  const health = new Map(status.nodes.map((node) => [node.id, node]));
  nodes = site.nodes.map((node) => {
    const moved = scene.heard.get(node.id);
    return { ...node, ...health.get(node.id), ...(moved && { east: moved.east, north: moved.north }) };
  });
  view.render(scene, nodes);
  panel.render(scene, nodes, status.now, playback);
  timeline.render(time);
  const [state, words] = connected ? (playback ? ["playback", "Playback"] : ["live", "Live"]) : ["lost", "Reconnecting"];
  if (byId("link").textContent !== words) Object.assign(byId("link"), { textContent: words }).dataset.state = state;
  const alerts = connected ? status.problems.join("\n") : "No link to the base station. This is what it last said.";
  if (byId("alerts").textContent !== alerts) Object.assign(byId("alerts"), { textContent: alerts, hidden: !alerts });
  cost = Math.min(performance.now() - began, 250);
}

/** A click on a node or a record. A record with no place of its own stands for its node or its moment. */
function pick(thing) {
  if (!thing) return;
  if (thing.cov) view.explain(thing, title(thing), facts(thing));
  else if (thing.detect) view.explain(thing, thing.id, nodeFacts(thing, status.now));
  else if (thing.node) pick(nodes.find((node) => node.id === thing.node));
  else timeline.seek(thing.time);
}

async function catchUp(time) {
  behind = false;
  try {
    present.add({ estimates: await feed.between("estimates", time - RECENT, time + RECENT) });
    present.add({ measurements: await feed.between("measurements", time - freshness(site), time + freshness(site)) });
    redraw();
  } catch {
    behind = true;
  }
}

/** A base station that comes back with another site file needs the page afresh. */
async function checkSite() {
  if (JSON.stringify(await feed.site()) !== JSON.stringify(site)) location.reload();
}

document.title = `${site.name} · Soundpost`;
byId("name").textContent = site.name;
const wide = matchMedia("(min-width: 1100px)"); // where the key is a strip that covers nothing
wide.onchange = () => { byId("legend").open = wide.matches; };
wide.onchange();
matchMedia("(prefers-color-scheme: dark)").onchange = redraw;

if (feed.live) {
  feed.follow({
    opened() {
      behind = true;
      checkSite();
    },
    status(latest) {
      status = latest;
      connected = true;
      const time = status.time ?? status.stored?.[1];
      if (time != null) {
        if (status.stored) timeline.cover([status.stored[0], Math.max(status.stored[1], time)]);
        present.forgetBefore(time);
        if (behind) catchUp(time);
      }
      redraw();
    },
    records(records) {
      present.add(records);
      status.time = records.time ?? status.time;
      redrawSoon();
    },
    lost() {
      connected = false;
      redraw();
    },
  });
} else {
  timeline.cover(recording.stored);
  timeline.seek(recording.opens_at);
}
