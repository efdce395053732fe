// A certificate names its holder's role, and a server decides by that what a caller may ask.

/** The command line and the controller are `admin`. */
export const ROLES = ['admin', 'engine', 'agent'] as const;
export type Role = (typeof ROLES)[number];

/** The organizational unit of a certificate's subject. */
export const unitOf = (role: Role): string => `unilrc-${role}`;

/** The first release's one certificate names no role, and its command line needs every call. */
export const roleIn = (unit: string): Role => ROLES.find((role) => unitOf(role) === unit) ?? 'admin';

/** Whether a caller may make a call. The params have not been checked yet. */
export type Permissions = (role: Exclude<Role, 'admin'>, method: string, params: unknown) => boolean;
