import type { Transform } from 'node:stream'
import * as zlib from 'node:zlib'
import { firstValue, type HeaderMap } from '../protocol/headers.js'

// Only newer versions of Node have zstd.
const { createZstdDecompress } = zlib as { createZstdDecompress?: () => Transform }

/** The codings of a body, in the order in which they are undone. */
export function codingsOf(headers: HeaderMap): string[] {
  if (firstValue(headers, 'content-encoding') === undefined) return []
  const codings = String(headers['content-encoding']).toLowerCase().split(',')
  return codings
    .map((coding) => coding.trim())
    .filter((coding) => coding !== '' && coding !== 'identity')
    .reverse()
}

/** Undefined for a coding that this Node can't undo. Input that stops short yields what it has, as in fetch. */
export function createDecoder(coding: string, firstChunk: Buffer): Transform | undefined {
  const { Z_SYNC_FLUSH, BROTLI_OPERATION_FLUSH } = zlib.constants
  const lenient = { flush: Z_SYNC_FLUSH, finishFlush: Z_SYNC_FLUSH }
  switch (coding) {
    case 'gzip':
    case 'x-gzip':
      return zlib.createGunzip(lenient)
    case 'deflate':
      // Some servers leave out the zlib wrapper.
      return ((firstChunk[0] ?? 0) & 0x0f) === 0x08 ? zlib.createInflate(lenient) : zlib.createInflateRaw(lenient)
    case 'br':
      return zlib.createBrotliDecompress({ flush: BROTLI_OPERATION_FLUSH, finishFlush: BROTLI_OPERATION_FLUSH })
    case 'zstd':
      return createZstdDecompress?.()
    default:
      return undefined
  }
}
