// Prints what the storage suite passed, failed and skipped, and why. It fails unless much has passed and nothing failed.
import { readFileSync } from 'node:fs';
import { groupBy } from '../../../src/system/collections.js';

const LEAST_PASSED = 80;

const nameOf = (spec) => [...spec.ContainerHierarchyTexts, spec.LeafNodeText].join(' ');
const [report] = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const specs = report.SpecReports.filter((spec) => spec.ContainerHierarchyTexts?.[0]?.includes('External Storage'));
const [passed, skipped] = ['passed', 'skipped'].map((state) => specs.filter(({ State }) => State === state));
const failed = specs.filter(({ State }) => State !== 'passed' && State !== 'skipped');

const whySkipped = (spec) =>
  spec.Failure?.Message ?? (nameOf(spec).includes('[Disruptive]') ? 'Disruptive' : 'Not asked for');
for (const [reason, own] of groupBy(skipped, whySkipped)) console.log(`${own.length} skipped: ${reason}`);
for (const spec of failed) console.log(`FAILED ${nameOf(spec)}: ${spec.Failure?.Message}`);
console.log(`${passed.length} passed, ${failed.length} failed, ${skipped.length} skipped`);
process.exitCode = Number(failed.length > 0 || passed.length < LEAST_PASSED);
