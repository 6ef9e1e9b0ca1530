// A job's NIfTI maps, in three planes that the user pages through.

import { request, untilAnswered } from "./api.js";
import { card, h, notice, number } from "./dom.js";

const ENDING = ".nii.gz";
const FLOAT32 = 16;
// Of the voxels that hold anything. A few wild ones would take up the whole scale.
const [DARKEST, BRIGHTEST, SAMPLED] = [0.02, 0.98, 20_000];
const AXES = ["x", "y", "z"];

/** Null for a job that has no maps. The card stays hidden if they have one plane. */
export function volumeCard(job, path, signal) {
  const names = job.artifacts.filter((name) => name.endsWith(ENDING));
  return names.length ? new Viewer(names, `${path}/artifacts`, signal).node : null;
}

/** The `sides`, the voxel's `sizes` and the `values` of a file, whose first axis runs fastest. */
async function readVolume(url) {
  const packed = await request(url, { as: "blob", signal: null });
  const bytes = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  const header = new DataView(bytes);
  if (header.getInt16(70, true) !== FLOAT32) return null;
  const sides = AXES.map((_, axis) => Math.max(header.getInt16(42 + 2 * axis, true), 1));
  const sizes = AXES.map((_, axis) => header.getFloat32(80 + 4 * axis, true) || 1);
  return { sides, sizes, values: new Float32Array(bytes, header.getFloat32(108, true)) };
}

function usualWindow(values) {
  const step = Math.ceil(values.length / SAMPLED) | 1;
  const some = values.filter((value, at) => at % step === 0 && value && Number.isFinite(value)).sort();
  return [DARKEST, BRIGHTEST].map((share) => Number((some[Math.floor(share * some.length)] ?? 0).toPrecision(3)));
}

class Viewer {
  #volume = null;
  #place = null;
  #value = h("output", { "aria-label": "Value" });
  #fault = h("div");
  #window = ["Black", "White"].map((name) =>
    h("input", { type: "number", step: "any", "aria-label": name, oninput: () => this.#draw() }),
  );
  #planes = [2, 1, 0].map((axis) => this.#plane(axis));

  constructor(names, folder, signal) {
    this.signal = signal;
    const options = names.map((name) => new Option(name.slice(0, -ENDING.length), name));
    const menu = h("select", { "aria-label": "Map", onchange: () => this.#show(menu, folder) }, options);
    menu.selectedIndex = Math.max(options.findIndex(({ text }) => text === "t1_ms"), 0);
    const [black, white] = this.#window;
    const figures = this.#planes.map(({ canvas, slider, label }) => h("figure", {}, canvas, slider, label));
    this.node = card(
      "Volume",
      h("div", { class: "row window" }, menu, "from", black, "to", white, this.#value),
      this.#fault,
      h("div", { class: "planes" }, figures),
    );
    this.node.hidden = true;
    this.#show(menu, folder);
  }

  /** The plane across one axis. Of the other two, the first runs to the right and the second upwards. */
  #plane(axis) {
    const [right, up] = [0, 1, 2].filter((other) => other !== axis);
    const move = (changes) => (Object.assign(this.#place, changes), this.#draw());
    const slider = h("input", { type: "range", min: 0, "aria-label": `Plane along ${AXES[axis]}` });
    slider.oninput = () => move({ [axis]: slider.valueAsNumber });
    const canvas = h("canvas", { role: "img", "aria-label": `Cut across ${AXES[axis]}` });
    const voxel = (share, side) => Math.min(Math.max(Math.floor(share * side), 0), side - 1);
    canvas.onclick = ({ offsetX, offsetY }) =>
      move({
        [right]: voxel(offsetX / canvas.clientWidth, canvas.width),
        [up]: voxel(1 - offsetY / canvas.clientHeight, canvas.height),
      });
    return { axis, right, up, canvas, slider, label: h("figcaption", { class: "muted" }) };
  }

  async #show(menu, folder) {
    const name = menu.value;
    try {
      const volume = await untilAnswered(this.signal, () => readVolume(`${folder}/${encodeURIComponent(name)}`));
      if (menu.value !== name || !volume || volume.sides[2] < 2) return;
      if (`${volume.sides}` !== `${this.#volume?.sides}`) this.#place = volume.sides.map((side) => side >> 1);
      this.#volume = volume;
      usualWindow(volume.values).forEach((end, at) => (this.#window[at].value = end));
      this.#fault.replaceChildren();
      this.#draw();
    } catch (error) {
      this.#fault.replaceChildren(notice(`${name} cannot be shown. ${error.message}`, true));
    }
    this.node.hidden = false;
  }

  #draw() {
    if (!this.#volume) return;
    const [{ sides, sizes, values }, place] = [this.#volume, this.#place];
    const [black, white] = this.#window.map((box) => box.valueAsNumber);
    const strides = [1, sides[0], sides[0] * sides[1]];
    for (const { axis, right, up, canvas, slider, label } of this.#planes) {
      const image = new ImageData(sides[right], sides[up]);
      for (let row = 0, at = 0; row < image.height; row++)
        for (let column = 0; column < image.width; column++, at += 4) {
          const voxel = place[axis] * strides[axis] + column * strides[right] + (image.height - 1 - row) * strides[up];
          image.data.fill((255 * (values[voxel] - black)) / (white - black), at, at + 3)[at + 3] = 255;
        }
      Object.assign(canvas, { width: image.width, height: image.height });
      canvas.style.aspectRatio = (sides[right] * sizes[right]) / (sides[up] * sizes[up]);
      canvas.getContext("2d").putImageData(image, 0, 0);
      Object.assign(slider, { max: sides[axis] - 1, value: place[axis] });
      label.textContent = `${AXES[axis]} = ${place[axis]}; ${AXES[right]} to the right, ${AXES[up]} upwards`;
    }
    const voxel = place.reduce((sum, at, axis) => sum + at * strides[axis], 0);
    this.#value.textContent = `${number(values[voxel])} at [${place.join(", ")}]`;
  }
}
