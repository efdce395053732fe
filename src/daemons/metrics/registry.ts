// Metrics that are read from a process's state at each scrape, so that no sample can go stale. The other files here
// name each role's metrics, and only src/daemons calls them.
import { AggregatorRegistry, Counter, Gauge, Histogram, Registry } from 'prom-client';

type Labels = Record<string, string>;

/** A sample with no value is left out. */
export type Sample = readonly [Labels, number | boolean | undefined];

const LATENCY_SECONDS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60];

export type Snapshot = Awaited<ReturnType<Registry['getMetricsAsJSON']>>;

export class Metrics {
  /** The metrics of the process's other threads, which a scrape adds to these. */
  others: readonly (() => Promise<Snapshot>)[] = [];
  private readonly registry = new Registry();

  constructor(private readonly common: Labels = {}) {
    this.registry.setDefaultLabels(common);
  }

  gauge(name: string, help: string, labelNames: string[], read: () => readonly Sample[]): void {
    const gauge: Gauge = new Gauge({ ...this.describe(name, help, labelNames), collect: () => fill(gauge, read()) });
  }

  /** `read` gives totals since the process started. */
  counter(name: string, help: string, labelNames: string[], read: () => readonly Sample[]): void {
    const counter: Counter = new Counter({
      ...this.describe(name, help, labelNames),
      collect: () => fill(counter, read()),
    });
  }

  latency(name: string, help: string, labelNames: string[]): Histogram {
    return new Histogram({ ...this.describe(name, help, labelNames), buckets: LATENCY_SECONDS });
  }

  snapshot(): Promise<Snapshot> {
    return this.registry.getMetricsAsJSON();
  }

  async scrape(): Promise<{ type: string; text: string }> {
    const { others, registry } = this;
    const all =
      others.length === 0
        ? registry
        : AggregatorRegistry.aggregate(await Promise.all([this.snapshot(), ...others.map((ask) => ask())]));
    all.setDefaultLabels(this.common);
    return { type: registry.contentType, text: await all.metrics() };
  }

  private describe(name: string, help: string, labelNames: string[]) {
    return { name, help, labelNames, registers: [this.registry] };
  }
}

function fill(metric: Gauge | Counter, samples: readonly Sample[]): void {
  metric.reset();
  for (const [labels, value] of samples) if (value !== undefined) metric.inc(labels, Number(value));
}
