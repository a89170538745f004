// Sends one request body. It uses XMLHttpRequest, since fetch reports no upload progress.
import { localURL, ServerError } from "./server.js";

const stallSeconds = 60;
/** How long to wait for the response. After the last byte, the server may have a whole large file to hash. */
const answerSeconds = 600;

/**
 * Sends the body, and rejects with a ServerError if the request fails or stalls.
 * @param {{ method: "PUT" | "PATCH", path: string, headers: Record<string, string>, body: Blob }} sending
 * @param {(answer: any) => boolean} isValid Checks the JSON of a success, which might have come from a proxy and not the server.
 * @param {(bytes: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<any>} The answer, or nothing while the server waits for more chunks.
 */
export function sendBody({ method, path, headers, body }, isValid, onProgress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    let watchdog = 0;
    /** @param {number} seconds */
    const resetTimeout = (seconds) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(abort, 1000 * seconds);
    };
    request.upload.onprogress = ({ loaded }) => {
      resetTimeout(loaded < body.size ? stallSeconds : answerSeconds);
      onProgress(loaded);
    };
    request.onloadend = () => {
      clearTimeout(watchdog);
      signal.removeEventListener("abort", abort);
      const { status, response } = request;
      if (signal.aborted) reject(signal.reason);
      else if (status === 204 && method === "PATCH") resolve(undefined);
      else if (status < 300 && isValid(response)) resolve(response);
      else reject(new ServerError(status, (name) => request.getResponseHeader(name)));
    };
    signal.addEventListener("abort", abort);
    request.open(method, localURL(path));
    request.responseType = "json";
    for (const [name, value] of Object.entries(headers)) request.setRequestHeader(name, value);
    resetTimeout(stallSeconds);
    request.send(body);
  });
}
