// Draws the line charts and gauges of the status page.
import { el, svg } from "./dom.js";
import { duration } from "./format.js";
import { windowSeconds } from "./history.js";

/** @typedef {import("./history.js").Point} Point */
/** @typedef {{ name: string, valueOf: (point: Point) => number | undefined }} Series */

/**
 * Splits a series into line segments, at each gap or missing value.
 * @param {Point[]} points
 * @param {Series} series
 * @param {number} top
 * @param {number} now
 * @returns {string[][]} The coordinates of each segment, from 0 to 100.
 */
function segmentsOf(points, series, top, now) {
  /** @type {string[][]} */
  const segments = [[]];
  for (const point of points) {
    const value = series.valueOf(point);
    if (value === undefined || point.afterGap) segments.push([]);
    if (value !== undefined) segments.at(-1)?.push(`${(100 - (100 * (now - point.time)) / windowSeconds).toFixed(2)} ${(100 - (100 * value) / top).toFixed(2)}`);
  }
  return segments.filter((segment) => segment.length > 0);
}

/**
 * Returns a chart of the series over the last two minutes, with a legend and a summary for screen readers.
 * @param {object} chart
 * @param {Point[]} chart.points
 * @param {Series[]} chart.series
 * @param {number} chart.top The value at the upper edge.
 * @param {number} chart.now
 * @param {(value: number) => string} chart.format
 * @param {string} chart.whenEmpty
 * @returns {HTMLElement}
 */
export function lineChart({ points, series, top, now, format, whenEmpty }) {
  const shapes = series.flatMap((line, i) => segmentsOf(points, line, top, now).flatMap((segment) => [
    svg("path", { class: `area series-${i}`, d: `M${segment.join("L")}V100H${segment[0].split(" ")[0]}z` }),
    svg("path", { class: `line series-${i}`, d: `M${segment.join("L")}h0` }),
  ]));
  const summary = series.map(({ name, valueOf }) => {
    const values = points.flatMap((point) => valueOf(point) ?? []);
    return values.length > 0 ? `${name}: from ${format(Math.min(...values))} to ${format(Math.max(...values))}.` : whenEmpty;
  });
  const legend = series.map(({ name, valueOf }, i) => {
    const latest = points.length > 0 ? valueOf(points[points.length - 1]) : undefined;
    return el("li", { class: `series-${i}` }, name, " ", el("strong", {}, latest === undefined ? "–" : format(latest)));
  });
  return el("div", { class: "chart" },
    el("ul", { class: "legend" }, ...legend),
    el("div", { class: "plot", role: "img", "aria-label": `The last ${duration(windowSeconds)}. ${summary.join(" ")}` },
      el("div", { class: "scale" }, ...[top, top / 2, 0].map((value) => el("span", {}, format(value)))),
      el("div", { class: "canvas" },
        svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, svg("path", { class: "grid", d: "M0 0h100M0 50h100M0 100h100" }), ...shapes),
        shapes.length === 0 && el("span", { class: "placeholder" }, whenEmpty)),
      el("div", { class: "axis" }, el("span", {}, `${duration(windowSeconds)} ago`), el("span", {}, "now"))));
}

/**
 * Returns a labelled figure, with a bar that is filled to the given fraction.
 * @param {string} label
 * @param {string} text
 * @param {number} [fraction] Without one there is no bar.
 * @returns {HTMLElement}
 */
export function gauge(label, text, fraction) {
  const width = fraction ? `${Math.min(Math.max(100 * fraction, 1), 100).toFixed(1)}%` : "0";
  return el("div", { class: "gauge" },
    el("p", {}, el("span", {}, label), el("strong", {}, text)),
    fraction !== undefined && svg("svg", { "aria-hidden": "true" }, svg("rect", { width, height: "100%", rx: 4 })));
}
