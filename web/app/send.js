// Sends one body. Only XMLHttpRequest tells how much of it has left.
import { localURL, ServerError } from "./server.js";

const stallSeconds = 60;
// After the last byte the server may have a whole large file to hash.
const answerSeconds = 600;

/**
 * @param {{ method: "PUT" | "PATCH", path: string, headers: Record<string, string>, body: Blob }} sending
 * @param {(answer: any) => boolean} isRight Tells the server's answer from a proxy's.
 * @param {(bytes: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<any>} The answer, or nothing while the server waits for more chunks.
 */
export function sendBody({ method, path, headers, body }, isRight, onProgress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    let watchdog = 0;
    /** @param {number} seconds */
    const allow = (seconds) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(abort, 1000 * seconds);
    };
    request.upload.onprogress = ({ loaded }) => {
      allow(loaded < body.size ? stallSeconds : answerSeconds);
      onProgress(loaded);
    };
    request.onloadend = () => {
      clearTimeout(watchdog);
      signal.removeEventListener("abort", abort);
      const { status, response } = request;
      if (signal.aborted) reject(signal.reason);
      else if (status === 204 && method === "PATCH") resolve(undefined);
      else if (status < 300 && isRight(response)) resolve(response);
      else reject(new ServerError(status, (name) => request.getResponseHeader(name)));
    };
    signal.addEventListener("abort", abort);
    request.open(method, localURL(path));
    request.responseType = "json";
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    allow(stallSeconds);
    request.send(body);
  });
}
