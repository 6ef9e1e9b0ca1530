// The small picture of an array: a curve, or an image in grey.

import { h } from "./dom.js";

export function picture({ picture: rows }, name) {
  const about = { class: "thumbnail", role: "img", "aria-label": `Preview of ${name}` };
  if (!rows.length) return h("span");
  if (rows.length === 1) {
    const d = rows[0]
      .map((y, x) => `${x ? "L" : "M"}${(255 * x) / (rows[0].length - 1)},${255 - y}`)
      .join("");
    return h("svg", { ...about, viewBox: "-10 -10 275 275" }, h("path", { d }));
  }
  const canvas = h("canvas", { ...about, width: rows[0].length, height: rows.length });
  const pixels = Uint8ClampedArray.from(rows.flat().flatMap((grey) => [grey, grey, grey, 255]));
  canvas.getContext("2d").putImageData(new ImageData(pixels, rows[0].length), 0, 0);
  return canvas;
}
