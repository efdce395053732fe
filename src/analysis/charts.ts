// Bar and line charts as SVG that needs nothing else: no script, no font and no style sheet.
import { at, range } from '../system/collections.js';

const [WIDTH, HEIGHT] = [480, 300];
const BOX = { left: 56, right: 468, top: 34, bottom: 216 };
/** Okabe and Ito's colours, which people with any colour vision can tell apart. */
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#777777'];

export const escaped = (text: string): string => text.replace(/[&<>"]/g, (each) => `&#${each.charCodeAt(0)};`);

export const short = (value: number): string =>
  Math.abs(value) >= 1e6 ? value.toExponential(2).replace('+', '') : String(Number(value.toPrecision(3)));

interface Scale {
  readonly ticks: readonly number[];
  /** From 0 to 1. */
  place(value: number): number;
}

function linear(most: number): Scale {
  const rough = (most || 1) / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 2.5, 5].find((each) => each * power >= rough) ?? 10);
  const ticks = range(Math.ceil((most || 1) / step - 1e-9) + 1).map((index) => index * step);
  return { ticks, place: (value) => value / at(ticks, ticks.length - 1) };
}

function logarithmic(least: number, most: number): Scale {
  const low = Math.floor(Math.log10(least));
  const high = Math.max(low + 1, Math.ceil(Math.log10(most)));
  const step = Math.ceil((high - low) / 5);
  const ticks = range(Math.ceil((high - low) / step) + 1).map((index) => 10 ** (low + index * step));
  return { ticks, place: (value) => (Math.log10(value) - low) / ((ticks.length - 1) * step) };
}

const fixed = (value: number) => value.toFixed(1);
const yOf = (scale: Scale, value: number) => BOX.bottom - scale.place(value) * (BOX.bottom - BOX.top);
const label = (x: number, y: number, text: string, anchor = 'middle') =>
  `<text x="${fixed(x)}" y="${fixed(y)}" text-anchor="${anchor}">${escaped(text)}</text>`;
const colourOf = (series: number) => at(COLOURS, series % COLOURS.length);

function frame(title: string, scale: Scale, names: readonly string[], marks: readonly string[]): string {
  const grid = scale.ticks.map((tick) => {
    const y = yOf(scale, tick);
    return `<path d="M${BOX.left} ${fixed(y)}H${BOX.right}" stroke="#ddd"/>${label(BOX.left - 6, y + 4, short(tick).replace('.00e', 'e'), 'end')}`;
  });
  const legend = names.map((name, index) => {
    const [x, y] = [BOX.left + 140 * (index % 3), 262 + 17 * Math.floor(index / 3)];
    return `<rect x="${x}" y="${y}" width="10" height="10" fill="${colourOf(index)}"/>${label(x + 15, y + 9, name, 'start')}`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" font-family="sans-serif" font-size="11" fill="#222">`,
    `<title>${escaped(title)}</title><rect width="100%" height="100%" fill="#fff"/>`,
    `<g font-size="13" font-weight="bold">${label(WIDTH / 2, 18, title)}</g>`,
    ...grid,
    ...marks,
    ...legend,
    '</svg>\n',
  ].join('\n');
}

export interface Bars {
  readonly title: string;
  readonly categories: readonly string[];
  /** A bar for each category. `low` and `high` make its whisker. */
  readonly series: readonly { name: string; bars: readonly { value: number; low?: number; high?: number }[] }[];
  readonly isLogarithmic?: boolean;
}

export function barChart({ title, categories, series, isLogarithmic }: Bars): string {
  const heights = series.flatMap(({ bars }) => bars.map(({ value, high = value }) => high));
  const scale = isLogarithmic
    ? logarithmic(Math.min(...heights) / 2, Math.max(...heights))
    : linear(1.05 * Math.max(...heights));
  const room = (BOX.right - BOX.left) / categories.length;
  const width = room / (series.length + 1);
  const marks = series.flatMap(({ name, bars }, index) =>
    bars.map(({ value, low, high }, category) => {
      const [x, y] = [BOX.left + category * room + (index + 1) * width, yOf(scale, value)];
      const bar = `<rect x="${fixed(x - 0.45 * width)}" y="${fixed(y)}" width="${fixed(0.9 * width)}" height="${fixed(BOX.bottom - y)}" fill="${colourOf(index)}"><title>${escaped(name)}: ${short(value)}</title></rect>`;
      if (low === undefined || high === undefined) return bar + label(x, y - 3, short(value));
      return `${bar}<path d="M${fixed(x)} ${fixed(yOf(scale, low))}V${fixed(yOf(scale, high))}" stroke="#222"/>`;
    }),
  );
  const captions = categories.map((category, index) =>
    label(BOX.left + (index + 0.5) * room, BOX.bottom + 16, category),
  );
  return frame(
    title,
    scale,
    series.map(({ name }) => name),
    [...marks, ...captions],
  );
}

export interface Lines {
  readonly title: string;
  readonly across: string;
  readonly series: readonly { name: string; points: readonly (readonly [x: number, y: number])[] }[];
  readonly isLogarithmicAcross?: boolean;
}

export function lineChart({ title, across, series, isLogarithmicAcross }: Lines): string {
  const all = series.flatMap(({ points }) => points);
  const xs = all.map(([x]) => x);
  const horizontal = isLogarithmicAcross ? logarithmic(Math.min(...xs), Math.max(...xs)) : linear(Math.max(...xs));
  const vertical = linear(Math.max(...all.map(([, y]) => y)));
  const xOf = (value: number) => BOX.left + horizontal.place(value) * (BOX.right - BOX.left - 8);
  const marks = series.map(({ points }, index) => {
    const places = points.map(([x, y]) => [fixed(xOf(x)), fixed(yOf(vertical, y))] as const);
    const dots =
      places.length > 20
        ? []
        : places.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="2.5" fill="${colourOf(index)}"/>`);
    return `<polyline points="${places.join(' ')}" fill="none" stroke="${colourOf(index)}" stroke-width="1.8"/>${dots.join('')}`;
  });
  const captions = horizontal.ticks.map((tick) => label(xOf(tick), BOX.bottom + 16, short(tick)));
  return frame(
    title,
    vertical,
    series.map(({ name }) => name),
    [...marks, ...captions, label(WIDTH / 2, BOX.bottom + 33, across)],
  );
}
