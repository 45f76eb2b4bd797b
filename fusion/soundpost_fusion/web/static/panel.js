// The lists beside the map: sources, what has just happened, and the nodes' health.

import { clock, detail, duration, element, pace, tint, title } from "./words.js";

const URGENCY = { silent: 0, unwell: 1, waiting: 2, well: 3, finished: 4 };
const MOST_ROWS = 50;
const FEW_NODES = 12; // up to which there is no search box

const byId = (id) => document.getElementById(id);

/** Bring a list up to date, keeping its buttons, so that a click or the keyboard's focus is not lost. */
function fill(list, rows, pick) {
  rows.forEach((row, index) => {
    if (!list.children[index]) list.appendChild(element("li")).append(element("button", "", "row"));
    const button = list.children[index].firstChild;
    button.onclick = () => pick(row.target);
    const parts = [
      ["mark", ""], ["title", row.title], ["value", row.value],
      ...(row.detail ? [["detail", row.detail]] : []),
      ...(row.problems ?? []).map((problem) => ["problem", problem]),
    ];
    button.style.setProperty("--tint", `var(${row.tint})`);
    parts.forEach(([className, text], place) => {
      const span = button.children[place] ?? button.appendChild(element("span"));
      if (span.className !== className || span.textContent !== text) Object.assign(span, { className, textContent: text });
    });
    while (button.children.length > parts.length) button.lastChild.remove();
  });
  while (list.children.length > rows.length) list.lastChild.remove();
}

const recordRow = (record, value) => ({ target: record, tint: tint(record), title: title(record), value, detail: detail(record) });

function nodeRow(node, heard, now) {
  const last = heard.get(node.id);
  const hearing = last && {
    bearing: () => `${last.used === false ? "Rejected bearing" : "Bearing"} ${last.bearing.toFixed(0)}°`,
    doppler: () => `Tone at ${last.frequency.toFixed(1)} Hz`,
    arrival: () => "Heard an onset",
  }[last.kind]();
  const seen = node.state === "silent" && node.last_seen != null && `Last heard ${duration(now - node.last_seen)} ago`;
  const levels = (node.levels ?? []).filter((level) => level !== null);
  const level = levels.length && `${Math.max(...levels).toFixed(0)} dBFS`;
  return {
    target: node,
    tint: `--${node.state ?? "finished"}`,
    title: node.id,
    value: node.state ?? "",
    detail: seen || [hearing, level].filter(Boolean).join(" · ") || `Detects: ${node.detect.join(", ")}`,
    problems: node.problems,
  };
}

export class Panel {
  constructor(pick, changed) {
    this.pick = pick;
    byId("filter").oninput = changed;
    const tabs = [...document.querySelectorAll("nav button")];
    for (const tab of tabs) {
      tab.onclick = () => {
        document.querySelector("aside").dataset.tab = tab.dataset.tab;
        for (const other of tabs) other.setAttribute("aria-pressed", other === tab);
      };
    }
  }

  /** Health is always that of the present, which is said during `playback`. */
  render(scene, nodes, now, playback) {
    const tracks = scene.tracks.filter((track) => track.alive).map(({ head }) => recordRow(head, pace(head)));
    const still = [...scene.sources, ...scene.fixes.slice(-1)].map((record) => recordRow(record, clock(record.time)));
    fill(byId("sources"), [...tracks, ...still].slice(0, MOST_ROWS), this.pick);
    fill(byId("recent"), scene.recent.slice(0, MOST_ROWS).map((record) => recordRow(record, clock(record.time))), this.pick);

    const wanted = byId("filter").value.trim().toLowerCase();
    const listed = nodes
      .filter((node) => node.id.toLowerCase().includes(wanted))
      .sort((a, b) => (URGENCY[a.state] ?? 0) - (URGENCY[b.state] ?? 0));
    fill(byId("nodes"), listed.slice(0, MOST_ROWS).map((node) => nodeRow(node, scene.heard, now)), this.pick);
    byId("filter").hidden = nodes.length <= FEW_NODES;
    byId("more").hidden = listed.length <= MOST_ROWS;
    byId("more").textContent = `and ${listed.length - MOST_ROWS} more`;

    const counts = Object.keys(URGENCY).map((state) => [state, nodes.filter((node) => node.state === state).length]);
    const summary = counts.filter(([, count]) => count).map(([state, count]) => `${count} ${state}`).join(", ");
    byId("summary").textContent = summary && playback ? `now: ${summary}` : summary;
    const unwell = nodes.filter((node) => node.state === "silent" || node.state === "unwell").length;
    Object.assign(byId("unwell"), { textContent: unwell, hidden: !unwell });
  }
}
