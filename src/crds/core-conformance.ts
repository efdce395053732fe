// Checks the schemas of core.ts against the types of @kubernetes/client-node, at compile time. It holds no code.
// A field that Kubernetes lacks, or gives another type, fails the build with the field's path in the error.
import type * as k8s from '@kubernetes/client-node';
import type * as z from 'zod';
import type * as core from './core.js';

/** The library's models hold a Date where the JSON has a string. */
type AsJson<T> = T extends Date ? string : T;

/** Without the index signature of a loose object or a record. */
type Declared<T> = { [Key in keyof T as string extends Key ? never : Key]: T[Key] };

type FieldMismatches<Ours, Theirs, Path extends string> = {
  [Key in keyof Ours & string]: Key extends keyof Theirs
    ? Mismatches<NonNullable<Ours[Key]>, AsJson<NonNullable<Theirs[Key]>>, `${Path}.${Key}`>
    : `${Path}.${Key}`;
}[keyof Ours & string];

/** The paths at which the types disagree. A scalar of ours may be narrower (an enum) or more lenient (a union). */
type Mismatches<Ours, Theirs, Path extends string> = [Ours] extends [(infer OurItem)[]]
  ? [Theirs] extends [(infer TheirItem)[]]
    ? Mismatches<OurItem, TheirItem, `${Path}[]`>
    : Path
  : [Ours, Theirs] extends [object, object]
    ? FieldMismatches<Declared<Ours>, Theirs, Path>
    : [Ours] extends [Theirs]
      ? never
      : [Theirs] extends [Ours]
        ? never
        : Path;

type Kinds = typeof core;
type Check<Name extends keyof Kinds, Theirs> = Kinds[Name] extends { schema: z.ZodType<infer Ours> }
  ? Mismatches<Ours, Theirs, Name>
  : Name;

type ExpectNone<Paths extends never[]> = Paths;

/** VolumeSnapshotClass is missing because it is a CRD, for which the library has no type. */
export type CoreKindsConform = ExpectNone<
  [
    Check<'Budget', k8s.V1PodDisruptionBudget>,
    Check<'ControllerRevision', k8s.V1ControllerRevision>,
    Check<'DaemonSet', k8s.V1DaemonSet>,
    Check<'Event', k8s.CoreV1Event>,
    Check<'Lease', k8s.V1Lease>,
    Check<'Namespace', k8s.V1Namespace>,
    Check<'Node', k8s.V1Node>,
    Check<'PersistentVolume', k8s.V1PersistentVolume>,
    Check<'Pod', k8s.V1Pod>,
    Check<'PodTemplate', k8s.V1PodTemplate>,
    Check<'Secret', k8s.V1Secret>,
    Check<'StorageClass', k8s.V1StorageClass>,
    Check<'WebhookConfiguration', k8s.V1ValidatingWebhookConfiguration>,
    Check<'Workload', k8s.V1Pod>,
  ]
>;
