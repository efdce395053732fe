// The files that are made from the zod schemas. `npm run generate` writes them, and a test compares.
import { stringify } from 'yaml';
import { definitionOf, schemaOf, type Schema } from '../src/crds/definition.js';
import { CUSTOM_KINDS } from '../src/crds/kinds.js';

const NOTICE = 'Made from src/crds by `npm run generate`. Do not edit.';

function typeOf(schema: Schema): string {
  if (schema['x-kubernetes-int-or-string']) return 'quantity';
  return schema.items ? `list of ${typeOf(schema.items)}` : (schema.type ?? '');
}

function fieldRows(schema: Schema, prefix: string): string[] {
  if (schema.items) return fieldRows(schema.items, prefix.replace(/\.$/, '[].'));
  return Object.entries(schema.properties ?? {}).flatMap(([name, field]) => {
    if (field.description === undefined) return [];
    const usual = field.default === undefined || field.properties ? '' : `\`${JSON.stringify(field.default)}\``;
    const row = `| \`${prefix}${name}\` | ${typeOf(field)} | ${usual} | ${field.description} |`;
    return [row, ...fieldRows(field, `${prefix}${name}.`)];
  });
}

function referencePage(): string {
  const sections = CUSTOM_KINDS.map((kind) => {
    const schema = schemaOf(kind);
    const table = ['| Field | Type | Default | Meaning |', '|---|---|---|---|', ...fieldRows(schema, '')];
    return `## ${kind.kind}\n\n${schema.description ?? ''}\n\n${table.join('\n')}\n`;
  });
  const intro = 'All are cluster-scoped, in `unilrc.dev/v1alpha1`. `kubectl get unilrc` lists them.\n';
  return [`<!-- ${NOTICE} -->\n\n# Resources\n`, intro, ...sections].join('\n');
}

/** Deleting a CRD would delete every volume, so no tool may prune one. */
const NOT_PRUNED = {
  'argocd.argoproj.io/sync-options': 'Prune=false,Delete=false',
  'kustomize.toolkit.fluxcd.io/prune': 'disabled',
};

function definitions(annotations: Record<string, string>): string {
  const options = { aliasDuplicateObjects: false, lineWidth: 120, version: '1.1' } as const;
  return CUSTOM_KINDS.map((kind) => stringify(definitionOf(kind, annotations), options)).join('---\n');
}

export function generatedFiles(): Map<string, string> {
  // They are templates, since Helm never upgrades a chart's crds/. They are kept, since their resources lead to the data.
  const kept = definitions({ 'helm.sh/resource-policy': 'keep', ...NOT_PRUNED });
  return new Map([
    ['manifests/crds.yaml', `# ${NOTICE}\n${definitions(NOT_PRUNED)}`],
    ['charts/unilrc/templates/crds.yaml', `{{- /* ${NOTICE} */}}\n{{- if .Values.crds.install }}\n${kept}{{- end }}\n`],
    ['docs/reference.md', referencePage()],
  ]);
}
