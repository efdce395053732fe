import { barChart, lineChart } from '../../src/analysis/charts.js';
import { COMPARED } from '../../src/analysis/metrics.js';
import { ascending, at, range } from '../../src/system/collections.js';
import { median } from '../figures.js';
import { blockRecoveryAt, codeIn, FIGURES, widthsIn, type CodeResults, type Figure, type Results } from './results.js';
import { LINK_SPEEDS } from './settings.js';

/** By file name. A bar is the median of the runs, and its whisker their range. */
export function plotsOf(results: Results): Map<string, string> {
  const categories = widthsIn(results);
  const bars = (title: string, figure: Figure) => {
    const barOf = (runs: number[]) => ({ value: median(runs), low: Math.min(...runs), high: Math.max(...runs) });
    const series = COMPARED.map((name) => ({
      name,
      bars: categories.map((width) => barOf(figure(codeIn(results, name, width)))),
    }));
    return barChart({ title, categories, series });
  };
  const plots = new Map([
    ['normal-read', bars('Reading a whole stripe, MB/s', FIGURES.normalRead)],
    ['degraded-read', bars('Reading a block that is unavailable, ms', FIGURES.degradedRead)],
    ['block-recovery', bars('Rebuilding one block, MB/s', FIGURES.blockRecovery)],
    ['node-recovery', bars('Rebuilding a node, MB/s', FIGURES.nodeRecovery)],
    ['decoding', bars('Decoding one block from memory, MB/s', FIGURES.decoding)],
  ]);
  for (const width of categories) {
    const lines = (points: (code: CodeResults) => [number, number][]) =>
      COMPARED.map((name) => ({ name, points: points(codeIn(results, name, width)) }));
    const bySpeed = lines((code) => LINK_SPEEDS.map((speed) => [speed, median(blockRecoveryAt(speed)(code))]));
    plots.set(
      `link-speed-${width}`,
      lineChart({
        title: `Rebuilding one block of ${width}, MB/s`,
        across: 'the speed that a link stands for, Gb/s',
        series: bySpeed,
      }),
    );
    for (const kind of ['normal', 'degraded'] as const) {
      const series = lines((code) => {
        const sorted = code[`${kind}Mix`].latencies.toSorted(ascending);
        return range(101).map((percent) => [at(sorted, Math.round(((sorted.length - 1) * percent) / 100)), percent]);
      });
      plots.set(
        `${kind}-mix-${width}`,
        lineChart({
          title: `Objects on ${width}, ${kind}: % of reads done`,
          across: 'ms',
          series,
          isLogarithmicAcross: true,
        }),
      );
    }
  }
  return plots;
}
