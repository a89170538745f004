// Waits that can be cancelled.

/**
 * @template T
 * @param {Promise<T>} work It goes on, unheard, if the signal comes first.
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export function unless(work, signal) {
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
  return unless(new Promise((resolve) => setTimeout(resolve, 1000 * seconds)), signal);
}

/**
 * Returns a function that gives each new piece of work a signal, and ends that of the one before.
 * @param {AbortSignal[]} outer These end it too.
 * @returns {() => AbortSignal}
 */
export function superseding(...outer) {
  let latest = new AbortController();
  return () => {
    latest.abort();
    latest = new AbortController();
    return AbortSignal.any([latest.signal, ...outer]);
  };
}

/**
 * Returns a function that runs jobs in the order given, a few at a time.
 * @param {number} atOnce
 * @returns {<T>(job: () => Promise<T>, signal: AbortSignal) => Promise<T>}
 */
export function takingTurns(atOnce) {
  /** @type {(() => Promise<void>)[]} */
  const waiting = [];
  let running = 0;
  const work = async () => {
    for (running++; waiting.length > 0; ) await waiting.shift()?.();
    running--;
  };
  return (job, signal) =>
    unless(
      new Promise((resolve, reject) => {
        waiting.push(async () => (signal.aborted ? undefined : unless(job(), signal).then(resolve, reject)));
        if (running < atOnce) work();
      }),
      signal,
    );
}
