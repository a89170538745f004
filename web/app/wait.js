// Helpers for waiting and for limiting work, all of which an AbortSignal can cancel.

/**
 * Returns a promise that settles as work does, or rejects as soon as the signal aborts.
 * @template T
 * @param {Promise<T>} work It is not stopped by the signal, but its result is then ignored.
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export function abortable(work, signal) {
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(signal.reason);
    if (signal.aborted) giveUp();
    signal.addEventListener("abort", giveUp);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", giveUp));
  });
}

/**
 * @param {number} seconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function sleep(seconds, signal) {
  return abortable(new Promise((resolve) => setTimeout(resolve, 1000 * seconds)), signal);
}

/**
 * Returns a function that gives a new signal at each call, and aborts the signal that it gave before.
 * @param {AbortSignal[]} outer These abort the signals too.
 * @returns {() => AbortSignal}
 */
export function latestOnly(...outer) {
  let latest = new AbortController();
  return () => {
    latest.abort();
    latest = new AbortController();
    return AbortSignal.any([latest.signal, ...outer]);
  };
}

/**
 * Returns a function that runs jobs in the order given, at most atOnce at a time. A job whose signal aborts
 * gives up its place.
 * @param {number} atOnce
 * @returns {<T>(job: () => Promise<T>, signal: AbortSignal) => Promise<T>}
 */
export function semaphore(atOnce) {
  /** @type {(() => Promise<void>)[]} */
  const waiting = [];
  let running = 0;
  const work = async () => {
    for (running++; waiting.length > 0; ) await waiting.shift()?.();
    running--;
  };
  return (job, signal) =>
    abortable(
      new Promise((resolve, reject) => {
        waiting.push(async () => (signal.aborted ? undefined : abortable(job(), signal).then(resolve, reject)));
        if (running < atOnce) work();
      }),
      signal,
    );
}
