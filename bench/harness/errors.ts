/** The command line or the backends file is wrong, and nothing was sent. */
export class UsageError extends Error {}

/** The run could not do its work. */
export class RunError extends Error {}
