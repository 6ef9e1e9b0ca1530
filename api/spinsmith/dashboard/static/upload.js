// Sending a file to the service. A large one goes in parts, so a broken connection costs only the last.

import { post, query, request, untilAnswered } from "./api.js";

const PART_BYTES = 16e6;
const BINARY = { "Content-Type": "application/octet-stream" };

/** The service's answer, once it has the whole file. `onprogress` gets the share that has arrived. */
export async function upload(content, name, signal, onprogress) {
  if (content.size <= PART_BYTES)
    return untilAnswered(signal, () => post(`/v1/files?${query({ name })}`, content, BINARY));
  const digits = [...crypto.getRandomValues(new Uint8Array(16))].map((byte) => byte.toString(16).padStart(2, 0));
  const path = `/v1/uploads/${digits.join("")}`;
  for (let offset = 0; offset < content.size; offset += PART_BYTES) {
    onprogress(offset / content.size);
    // Read first, so that a file which has changed or gone does not pass for a server that is away.
    const body = await content.slice(offset, offset + PART_BYTES).arrayBuffer();
    await untilAnswered(signal, () => request(`${path}?offset=${offset}`, { method: "PUT", body, headers: BINARY }));
  }
  return untilAnswered(signal, () => post(`${path}?${query({ size_bytes: content.size, name })}`));
}
