// tap puts its process tracking into each process that a test starts. That slows the process's start, and a test of
// its memory or its exit would measure tap as well.
import processOnSpawn from 'process-on-spawn'

processOnSpawn.removeAllListeners()
process.env.NODE_OPTIONS = process.env.NODE_OPTIONS?.replace(/"--import=[^"]*processinfo[^"]*"/, '') ?? ''
