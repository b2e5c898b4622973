import { open, readdir, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { kindOfFile, liveHeaderOf, MAX_HEADER_BYTES, unlessMissing } from './file-format.js'

/** A temporary file of this age was left by a process that died. */
const ABANDONED_MS = 600_000
/** Bounds the list that a sweep holds in memory. */
const MAX_FILES = 500_000

interface LiveFile {
  path: string
  cost: number
  writtenAt: number
}

/** What a file counts for against `maxBytes`. */
export function costOf(size: number, maxBytes: number): number {
  return Math.max(size, Math.ceil(maxBytes / MAX_FILES))
}

/**
 * Removes dead files, and then the longest unwritten until no more than `targetBytes` are left. Returns what is left.
 * It takes one file at a time, to leave Node's thread pool to the requests.
 */
export async function sweep(directory: string, maxBytes: number, targetBytes: number): Promise<number> {
  const live: LiveFile[] = []
  for (const name of (await readdir(directory).catch(unlessMissing)) ?? []) {
    const kind = kindOfFile(name)
    const file = kind && (await keepIfLive(join(directory, name), kind, maxBytes).catch(unlessMissing))
    if (file) live.push(file)
  }

  let bytes = live.reduce((sum, file) => sum + file.cost, 0)
  for (const file of live.sort((a, b) => a.writtenAt - b.writtenAt)) {
    if (bytes <= targetBytes) break
    await unlink(file.path).catch(unlessMissing)
    bytes -= file.cost
  }
  return bytes
}

async function keepIfLive(path: string, kind: 'entry' | 'temporary', maxBytes: number): Promise<LiveFile | undefined> {
  const handle = await open(path)
  try {
    const { size, mtimeMs } = await handle.stat()
    const { buffer } = await handle.read(Buffer.alloc(MAX_HEADER_BYTES), 0, MAX_HEADER_BYTES, 0)
    const isLive = kind === 'entry' ? liveHeaderOf(buffer, size) : mtimeMs > Date.now() - ABANDONED_MS
    if (isLive) return { path, cost: costOf(size, maxBytes), writtenAt: mtimeMs }
  } finally {
    await handle.close()
  }
  await unlink(path)
  return undefined
}
