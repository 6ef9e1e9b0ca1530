// Line and scatter plots in SVG, drawn at the width that they are given.

import { h, number } from "./dom.js";

const MARGIN = { left: 76, right: 18, top: 10, bottom: 42 };

export class Chart {
  #plot = null;

  constructor(height) {
    this.height = height;
    this.node = h("div", { class: "chart" });
    let width = 0;
    new ResizeObserver(() => {
      if (width !== (width = this.node.clientWidth)) requestAnimationFrame(() => this.#draw());
    }).observe(this.node);
  }

  /** Each of `lines`, and `dots`, holds `{x, y}`; a dot may also have `marked`, `href` and `title`. */
  show({ xLabel, yLabel, lines = [], dots = [], log = false }) {
    const finite = (points) => points.filter(({ x, y }) => Number.isFinite(x) && Number.isFinite(y));
    const plot = { xLabel, yLabel, lines: lines.map(finite), dots: finite(dots), log };
    if (JSON.stringify(plot) === JSON.stringify(this.#plot)) return this;
    this.#plot = plot;
    this.#draw();
    return this;
  }

  #draw() {
    const { height } = this;
    const width = this.node.clientWidth;
    if (!this.#plot || !width) return;
    const { xLabel, yLabel, lines, dots, log } = this.#plot;
    const points = [...lines.flat(), ...dots];
    const [left, right, top, bottom] = [
      MARGIN.left,
      width - MARGIN.right,
      MARGIN.top,
      height - MARGIN.bottom,
    ];
    const x = axis(
      points.map((point) => point.x),
      left,
      right,
      90,
      false,
      dots.length ? 0.05 : 0,
    );
    const y = axis(
      points.map((point) => point.y),
      bottom,
      top,
      40,
      log,
      0.06,
    );
    const text = (x, y, anchor, label, more) => h("text", { x, y, "text-anchor": anchor, ...more }, label);
    const path = (line) =>
      line.map((point, n) => `${n ? "L" : "M"}${x.at(point.x)},${y.at(point.y)}`).join("");
    const circle = (dot) =>
      h(
        "circle",
        {
          cx: x.at(dot.x),
          cy: y.at(dot.y),
          r: dot.marked ? 5 : 4,
          class: dot.marked && "marked",
          cursor: dot.href && "pointer",
          onclick: () => dot.href && location.assign(dot.href),
        },
        dot.title && h("title", {}, dot.title),
      );
    const svg = h(
      "svg",
      { width, height, role: "img", "aria-label": `${yLabel} against ${xLabel}` },
      y.ticks.map((tick) => [
        h("line", { class: "grid", x1: left, x2: right, y1: y.at(tick), y2: y.at(tick) }),
        text(left - 7, y.at(tick) + 4, "end", y.label(tick)),
      ]),
      x.ticks.map((tick) => text(x.at(tick), bottom + 17, "middle", x.label(tick))),
      text((left + right) / 2, height - 5, "middle", xLabel),
      text(-(top + bottom) / 2, 12, "middle", yLabel, { transform: "rotate(-90)" }),
      lines.map((line, n) => line.length > 0 && h("path", { class: `curve s${n}`, d: path(line) })),
      dots.map(circle),
    );
    this.node.replaceChildren(svg);
  }
}

/** Round ticks about `spacing` pixels apart, and the pixel of a value. A log scale is used only where it helps. */
function axis(values, from, to, spacing, mayLog, padding) {
  let low = values.reduce((a, b) => Math.min(a, b), values[0] ?? 0);
  let high = values.reduce((a, b) => Math.max(a, b), values[0] ?? 1);
  const log = mayLog && low > 0 && high > 20 * low;
  const scale = log ? Math.log10 : (value) => value;
  [low, high] = [scale(low), scale(high)];
  // An axis spans at least 2% of its values, so that round-off does not look like progress.
  const margin =
    Math.max((high - low) * padding, (Math.abs(high) / 50 - (high - low)) / 2) || +(high === low);
  [low, high] = [low - margin, high + margin];
  const rough = (high - low) / Math.max(4, Math.abs(to - from) / spacing);
  const power = 10 ** Math.floor(Math.log10(rough));
  const round = power * [1, 2, 5, 10].find((factor) => factor * power * 1.4 >= rough);
  const step = log ? Math.max(1, round) : round;
  const first = Math.ceil(low / step);
  const places = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
  let ticks = log ? places.map((place) => 10 ** place) : places;
  if (log && ticks.length < 4) {
    const thirds = [10 ** (first - 1), ...ticks].flatMap((tick) => [tick, 3 * tick]);
    ticks = thirds.filter((tick) => scale(tick) >= low && scale(tick) <= high);
  }
  return {
    ticks,
    at: (value) => Math.round((from + ((scale(value) - low) / (high - low)) * (to - from)) * 10) / 10,
    label: (tick) => number(+tick.toPrecision(6)),
  };
}
