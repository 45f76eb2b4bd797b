// The time slider: following the present, or playing the store back.

import { History, RECENT, freshness } from "./history.js";
import { clock, day } from "./words.js";

const TICK = 100; // milliseconds between steps of playback
const AHEAD = 8; // seconds of playing that are loaded at once
const QUIET = 30; // seconds without an estimate that playback skips

export class Timeline {
  time = null; // null while following the present
  history = null;
  #span = null;
  #loaded = [Infinity, -Infinity];
  #loading = false;
  #playing = true;
  #dragging = false;
  #centre = null; // of the slider's range, when that is less than the whole store

  constructor(feed, site, changed) {
    Object.assign(this, { feed, site, changed });
    for (const id of ["play", "slider", "reach", "speed", "live", "clock", "day"]) this[id] = document.getElementById(id);
    this.live.hidden = !feed.live;
    this.live.onclick = () => this.#goLive();
    this.play.onclick = () => this.#toggle();
    this.reach.onchange = () => {
      this.#centre = this.time;
      this.changed();
    };
    this.slider.oninput = () => this.seek(Number(this.slider.value));
    this.slider.onpointerdown = () => { this.#dragging = true; };
    for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => { this.#dragging = false; });
    this.slider.onkeydown = (event) => {
      const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
      if (!step) return;
      event.preventDefault();
      this.seek(this.shown + step * site.snapshot * (event.shiftKey ? 10 : 1));
    };
    setInterval(() => this.#tick(), TICK);
  }

  /** The first and last time that can be shown. */
  cover(span) {
    this.#span = span;
  }

  seek(time) {
    if (!this.#span) return;
    this.time = Math.min(Math.max(time, this.#span[0]), this.#span[1]);
    this.#playing = false;
    this.#centre ??= this.time;
    this.#load();
    this.changed();
  }

  /** Set the controls to the time that the map shows. */
  render(time) {
    this.shown = time;
    this.play.dataset.playing = this.#playing;
    this.play.setAttribute("aria-label", this.#playing ? "Pause" : "Play");
    this.live.setAttribute("aria-pressed", this.time === null);
    this.slider.disabled = !this.#span;
    if (time === null) return;
    this.clock.textContent = clock(time);
    this.day.textContent = day(time);
    this.slider.setAttribute("aria-valuetext", this.clock.textContent);
    if (!this.#span || this.#dragging) return;
    const reach = Number(this.reach.value);
    if (this.time !== null && Math.abs(this.time - this.#centre) >= reach / 2) this.#centre = this.time;
    this.slider.max = Math.min(this.#span[1], (this.#centre ?? Infinity) + reach / 2);
    this.slider.min = Math.max(this.#span[0], this.slider.max - reach);
    this.slider.value = this.time ?? this.slider.max;
  }

  #goLive() {
    this.time = this.#centre = this.history = null;
    this.#loaded = [Infinity, -Infinity];
    this.#playing = true;
    this.changed();
  }

  #toggle() {
    if (this.time === null) return this.seek(this.shown);
    if (!this.#playing && !this.feed.live && this.time >= this.#span[1]) this.seek(this.#span[0]);
    this.#playing = !this.#playing;
    return this.changed();
  }

  #tick() {
    if (this.time === null) return;
    this.#load();
    if (!this.#playing || !this.#isLoaded(this.time)) return;
    this.time = Math.min(this.time + this.speed.value * TICK / 1000, this.#span[1]);
    if (this.time === this.#span[1]) {
      if (this.feed.live) this.#goLive();
      else this.#playing = false;
    }
    this.changed();
  }

  #isLoaded(time) {
    return time >= this.#loaded[0] && time <= this.#loaded[1];
  }

  /** One request at a time, so that dragging the slider does not flood the base station. */
  async #load() {
    const { time, feed } = this;
    if (this.#loading || this.#isLoaded(time)) return;
    this.#loading = true;
    const end = Math.min(time + AHEAD * (this.#playing ? this.speed.value : 1), this.#span[1]);
    try {
      const [estimates, measurements] = await Promise.all([
        feed.between("estimates", time - RECENT, end + 1e-3),
        feed.between("measurements", time - freshness(this.site), end + 1e-3),
      ]);
      const quiet = this.#playing && !estimates.some((record) => record.time > time - QUIET);
      const next = quiet ? await feed.next(time) ?? Infinity : time;
      if (this.time !== null) {
        this.history = new History(this.site);
        this.history.add({ estimates, measurements });
        this.#loaded = [time, end];
        if (this.time === time && next > time + QUIET) this.time = Math.min(next - 2, this.#span[1]);
        this.changed();
      }
    } catch {
      await new Promise((resolve) => { setTimeout(resolve, 20 * TICK); }); // the header shows a lost link
    }
    this.#loading = false;
  }
}
