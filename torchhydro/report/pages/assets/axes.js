"use strict";
// Scales and ticks. Times are seconds since 1970 on the record's own clock, so they are always read as UTC.

const DAY = 86400;
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

function showNumber(value, digits = 6) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e9)) return Number(value.toPrecision(digits)).toExponential();
  return (value + 0).toLocaleString("en-US", { maximumSignificantDigits: digits });
}

function showTime(seconds) {
  return new Date(seconds * 1000).toISOString().slice(0, 16).replace("T", " ").replace(" 00:00", "");
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least * 0.999);
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.min(Math.floor(high / step + 1e-9) - first + 1, 100);
  return Array.from({ length: Math.max(count, 0) }, (_, at) => (first + at) * step);
}

function linearTicks(low, high, count, least = 0) {
  const step = Math.max(roundStep((high - low) / count), least);
  return multiples(low, high, step).map((value) => [value, showNumber(value, 10)]);
}

function logTicks(low, high, count) {
  const decades = Math.log10(high / low);
  if (decades < 1) return linearTicks(low, high, count);
  const powers = multiples(Math.floor(Math.log10(low)), Math.log10(high), Math.ceil(decades / count));
  const values = powers.flatMap((power) => (decades * 3 <= count ? [1, 2, 5] : [1]).map((lead) => lead * 10 ** power));
  return values.filter((value) => value >= low && value <= high).map((value) => [value, showNumber(value)]);
}

function timeTicks(low, high, count) {
  const least = (high - low) / count;
  const step = [60, 300, 900, 3600, 10800, 21600, 43200, DAY, 2 * DAY, 4 * DAY, 7 * DAY, 14 * DAY].find((s) => s >= least);
  if (step) {
    return multiples(low, high, step).map((time, at) => {
      const date = new Date(time * 1000);
      const day = `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
      return [time, time % DAY ? showTime(time).slice(11) : at ? day : `${day} ${date.getUTCFullYear()}`];
    });
  }
  const months = [1, 2, 3, 6].find((n) => n * 30.5 * DAY >= least) ?? 12 * Math.max(roundStep(least / 365 / DAY), 1);
  const monthOf = (time) => new Date(time * 1000).getUTCFullYear() * 12 + new Date(time * 1000).getUTCMonth();
  return multiples(monthOf(low), monthOf(high), months)
    .map((month) => {
      const year = Math.floor(month / 12);
      return [new Date(0).setUTCFullYear(year, month % 12) / 1000, months < 12 ? `${MONTHS[month % 12]} ${year}` : `${year}`];
    })
    .filter(([time]) => time >= low);
}

function ticksOf(axis, [from, to], count) {
  if (axis.ticks) return axis.ticks;
  const [low, high] = [Math.min(from, to), Math.max(from, to)];
  if (axis.scale === "time") return timeTicks(low, high, count);
  if (axis.scale === "log") return logTicks(low, high, count);
  return linearTicks(low, high, count, axis.scale === "count" ? 1 : 0);
}

// The range that holds every value which the axis can show, with a margin.
function rangeOf(axis, arrays, margin) {
  if (axis.limits) return axis.limits;
  const log = axis.scale === "log";
  let [low, high] = [Infinity, -Infinity];
  for (const values of arrays) {
    for (const value of values) {
      if (value === null || (log && value <= 0)) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  }
  if (low > high) [low, high] = [1, 1];
  if (log) [low, high] = [Math.log(low), Math.log(high)];
  const flat = high - low <= 1e-12 * Math.abs(high);
  const pad = !flat ? margin * (high - low) : axis.scale === "time" ? DAY : 0.1 * Math.abs(high) || 1;
  return [low - pad, high + pad].map((value) => (log ? Math.exp(value) : value));
}

// Values to pixels. On a log axis zero lies just off the low end.
function scaleOf(axis, [low, high], start, end) {
  const bend = axis.scale === "log" ? (value) => Math.log(value > 0 ? value : low / 10) : (value) => value;
  const [from, span] = [bend(low), bend(high) - bend(low)];
  return (value) => start + ((bend(value) - from) / span) * (end - start);
}
