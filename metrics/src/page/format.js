// Figures as people read them.

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const rounded = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (number) => (number < 100_000 ? whole : compact).format(number);

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const sentence = (text) => text[0].toUpperCase() + text.slice(1);

export function bytes(number) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, number)) / 10));
  return `${rounded.format(number / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A short time, to three digits. */
export function duration(seconds) {
  if (seconds >= 120) return age(seconds);
  if (seconds >= 1) return `${rounded.format(seconds)} s`;
  return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

/** A long time, in its largest unit. */
export function age(seconds) {
  const units = [[86_400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

export const moment = (millis) =>
  new Date(millis).toLocaleString(undefined, {
    month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23",
  });

export const slotCount = (runs) => runs.reduce((sum, [first, last]) => sum + last - first + 1, 0);

export function slotRuns(runs) {
  const listed = runs.slice(0, 3).map(([first, last]) => (first === last ? first : `${first}–${last}`));
  return listed.join(", ") + (runs.length > 3 ? ` and ${runs.length - 3} more` : "");
}
