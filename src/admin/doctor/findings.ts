// src/admin/doctor: checks a cluster before or after unilrc is installed, and gathers what a bug report needs.
//
// It changes nothing but for its own short-lived pods. This file has what every check returns.
import { byName, groupBy } from '../../system/collections.js';
import { listed } from '../../system/format.js';

export interface Finding {
  readonly check: string;
  /** `skipped` is for what could not be looked at, and is never taken for a pass. */
  readonly result: 'ok' | 'warning' | 'failed' | 'skipped';
  readonly message: string;
  /** What to do. All but `ok` have one. */
  readonly remedy?: string;
  readonly nodes?: readonly string[];
}

export const passed = (check: string, message: string): Finding => ({ check, result: 'ok', message });

const trouble =
  (result: Finding['result']) =>
  (check: string, message: string, remedy: string): Finding => ({ check, result, message, remedy });

export const [warning, failed, skipped] = [trouble('warning'), trouble('failed'), trouble('skipped')];

/** One finding for all the nodes of which the same was found. */
export function byNodes(found: readonly (readonly [node: string, Finding])[]): Finding[] {
  return [...groupBy(found, ([, finding]) => JSON.stringify(finding)).values()].flatMap((alike) => {
    const [finding, nodes] = [alike[0]?.[1], alike.map(([node]) => node).sort(byName)];
    return finding ? { ...finding, message: `${finding.message} (${listed(nodes, 4)})`, nodes } : [];
  });
}
