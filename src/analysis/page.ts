// A comparison of codes as rows of text, and as an HTML page that needs no other file.
import { dimensionsOf, shapeProblem } from '../codec/shape.js';
import { range } from '../system/collections.js';
import { barChart, escaped, lineChart, short } from './charts.js';
import type { CodeMetrics } from './metrics.js';

const METRICS = [
  ['adrc', 'ADRC', 'blocks read to rebuild a data block'],
  ['cdrc', 'CDRC', 'blocks between zones to rebuild a data block'],
  ['arc', 'ARC', 'blocks read to rebuild any block'],
  ['carc', 'CARC', 'blocks between zones to rebuild any block'],
  ['lbnr', 'LBNR', "the busiest zone's share of a read, over the mean"],
  ['mttdlYears', 'MTTDL', 'years until a stripe is lost, if failures are independent'],
] as const;

export const LEGEND = METRICS.map(([, name, meaning]) => [name, meaning]);

export function rowsOf(codes: readonly CodeMetrics[]): string[][] {
  return [
    ['FAMILY', 'CODE', 'ZONES', 'SURVIVES', ...METRICS.map(([, name]) => name), 'IN ZONE', 'BY XOR'],
    ...codes.map((code) => [
      code.family,
      `${code.k}-of-${code.n}`,
      ...[code.zones, code.tolerance, ...METRICS.map(([key]) => code[key])].map(short),
      ...[code.inZoneShare, code.xorShare].map((share) => `${short(100 * share)}%`),
    ]),
  ];
}

function rateChart(): string {
  const series = [1, 2, 3].map((scale) => {
    const shapes = range(16).map((zones) => ({ zones, scale, zonesPerGroup: 1 }));
    const sizes = shapes.filter((shape) => !shapeProblem(shape)).map(dimensionsOf);
    return { name: `scale ${scale}`, points: sizes.map(({ n, k }) => [n, k / n] as const) };
  });
  return lineChart({
    title: "unilrc's rate k/n against its width",
    across: 'n; a dot for each number of zones, from 2',
    series,
  });
}

export function pageOf(codes: readonly CodeMetrics[]): string {
  const [head = [], ...rows] = rowsOf(codes);
  const title = `unilrc ${rows[0]?.[1] ?? ''} and its rivals`;
  const row = (tag: string, cells: readonly string[]) =>
    `<tr>${cells.map((cell) => `<${tag}>${escaped(cell)}</${tag}>`).join('')}</tr>`;
  const charts = METRICS.map(([key, name, meaning]) =>
    barChart({
      title: `${name}: ${meaning}`,
      categories: [''],
      series: codes.map((code) => ({ name: code.family, bars: [{ value: code[key] }] })),
      isLogarithmic: key === 'mttdlYears',
    }),
  );
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>${title}</title>
<style>
body { font: 15px sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222; background: #fff }
table { border-collapse: collapse; margin-bottom: 1.5em }
th, td { padding: .3em .7em; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
svg { max-width: 100%; height: auto }
</style>
<h1>${title}</h1>
<p>Each code survives the loss of one of its zones, and of any so many blocks as SURVIVES says. IN ZONE is the share of
blocks that are rebuilt with nothing between zones, and BY XOR the share that need no multiplication.</p>
<table>
${[row('th', head), ...rows.map((cells) => row('td', cells))].join('\n')}
</table>
${[...charts, rateChart()].join('')}</html>`;
}
