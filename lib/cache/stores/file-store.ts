import { renameSync, statSync, type Stats } from 'node:fs'
import { mkdir, readFile, rename, stat, unlink, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { readLine, readNumber, readObject } from '../../config/values.js'
import { FileBudget } from './file-budget.js'
import { fileNameOf, liveHeaderOf, temporaryPathFor, toFile, unlessMissing } from './file-format.js'
import { bytesOf, DEFAULT_TTL_MS, type CacheStore } from './store.js'

/** The most that a higher count of uses adds to an entry. */
const COUNT_GROWTH_BYTES = 16

export interface FileStoreOptions {
  /** Made at the first write, for its owner alone. Several processes may share it. */
  directory: string | URL
  /** The most that the files may add up to. Default 1 GiB. */
  maxBytes?: number | string | undefined
}

/** Keeps each entry in a file. A reader sees the old file or the new, never part of one. */
export class FileStore implements CacheStore {
  readonly #directory: string
  readonly #budget: FileBudget

  constructor(options: FileStoreOptions) {
    const { directory, maxBytes } = readObject(options, 'of FileStore', ['directory', 'maxBytes'])
    const isFileUrl = directory instanceof URL && directory.protocol === 'file:'
    this.#directory = isFileUrl ? fileURLToPath(directory) : resolve(readLine(directory, 'directory'))
    const limit = readNumber(maxBytes, 'maxBytes', { min: 1, whole: true }) ?? 1024 ** 3
    this.#budget = new FileBudget(this.#directory, limit)
  }

  async get(key: string): Promise<string | Buffer | undefined> {
    const file = await readFile(this.#pathOf(key)).catch(unlessMissing)
    if (!file) return undefined
    const header = liveHeaderOf(file, file.length)
    if (!header) return void (await this.delete(key))
    const value = file.subarray(header.valueStart)
    return header.isText ? value.toString() : value
  }

  /** False if no room could be made for the value. */
  async set(key: string, value: string | Uint8Array, ttlMs: number = DEFAULT_TTL_MS): Promise<boolean> {
    const path = this.#pathOf(key)
    const file = toFile(value, Date.now() + ttlMs)
    const publish = (temporary: string): Promise<boolean> => rename(temporary, path).then(() => true)
    const stored = await this.#budget.spend(file.length, () => this.#write(path, file, publish))
    if (!stored) await this.delete(key)
    return stored
  }

  async compareAndSet(key: string, expected: Uint8Array, value: string | Uint8Array, ttlMs: number): Promise<boolean> {
    const path = this.#pathOf(key)
    const before = await stat(path).catch(unlessMissing)
    const current = await this.get(key)
    if (!before || current === undefined || !bytesOf(current).equals(expected)) return false

    const file = toFile(value, Date.now() + ttlMs)
    const write = (): Promise<boolean> => this.#write(path, file, (temporary) => renameOver(before, temporary, path))
    // A process that only has hits adds nothing, and shouldn't be kept alive by a sweep.
    return file.length <= before.size + COUNT_GROWTH_BYTES ? write() : this.#budget.spend(file.length, write)
  }

  async delete(key: string): Promise<boolean> {
    const deleted = unlink(this.#pathOf(key)).then(() => true)
    return (await deleted.catch(unlessMissing)) ?? false
  }

  async #write(
    path: string,
    file: Buffer,
    publish: (temporary: string) => boolean | Promise<boolean>,
  ): Promise<boolean> {
    const temporary = temporaryPathFor(path)
    let published = false
    try {
      await mkdir(this.#directory, { recursive: true, mode: 0o700 })
      await writeFile(temporary, file, { flag: 'wx', mode: 0o600 })
      return (published = await publish(temporary))
    } catch (error) {
      // A sweep that is short of room takes temporary files too.
      return unlessMissing(error) ?? false
    } finally {
      if (!published) await unlink(temporary).catch(() => {})
    }
  }

  #pathOf(key: string): string {
    return join(this.#directory, fileNameOf(key))
  }
}

// File systems have no conditional rename. Two system calls in a row are the nearest thing.
function renameOver(expected: Stats, from: string, to: string): boolean {
  const found = statSync(to, { throwIfNoEntry: false })
  if (found?.ino !== expected.ino || found.ctimeMs !== expected.ctimeMs) return false
  renameSync(from, to)
  return true
}
