import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

// A layer may import only from those before it.
const LAYERS = [
  'system',
  'codec',
  'crds',
  'scheduler',
  'analysis',
  'wire',
  'pool',
  'repair-agent',
  'volume',
  'kube',
  'controller',
  'csi',
  'local',
  'recovery',
  'metrics',
  'cli',
];

const layerRules = LAYERS.slice(0, -1).map((layer, index) => ({
  files: [`src/${layer}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ regex: `\\.\\./(${LAYERS.slice(index + 1).join('|')})/`, message: 'Imports run one way.' }] },
    ],
  },
}));

export default defineConfig(
  { ignores: ['dist', 'build'] },
  js.configs.recommended,
  {
    files: ['src/**', 'scripts/**/*.{js,ts}', 'bench/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      complexity: ['error', 20],
      'max-lines': ['error', 400],
      'no-undef': 'off',
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/no-unnecessary-condition': ['error', { allowConstantLoopConditions: true }],
    },
  },
  { files: ['test/**/*.ts', '*.ts'], extends: [tseslint.configs.recommended] },
  layerRules,
);
