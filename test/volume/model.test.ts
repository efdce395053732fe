import { test } from 'vitest';
import { runHistory } from '../support/volume-history.js';

test.each([1, 2])('no write is lost, and all is freed in the end (seed %i)', runHistory);
