/** The command line, or a file that it names, is wrong, and nothing was sent. */
export class UsageError extends Error {}

/** The run could not do its work. */
export class RunError extends Error {}
