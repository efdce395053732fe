#!/usr/bin/env node
import { CommanderError } from 'commander';
import { errnoOf, isFault } from '../system/fault.js';
import { printable } from '../system/words.js';
import { program } from './program.js';

// A reader that has seen enough, such as head, is no error.
process.stdout.on('error', (error: Error) => {
  if (errnoOf(error) === 'EPIPE') process.exit();
  console.error(`unilrc: the output cannot be written: ${error.message}`);
  process.exit(1);
});

try {
  await program().parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : 2;
  } else if (isFault(error)) {
    console.error(`unilrc: ${error.message.split('\n').map(printable).join('\n')}`);
    process.exitCode ??= error.code === 'Invalid' ? 2 : 1;
    // A role that failed to start may have watches and listeners that would keep it looking alive.
    setTimeout(() => process.exit(), 5000).unref();
  } else {
    throw error;
  }
}
