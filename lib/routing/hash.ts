// Processes must agree on these values, during a rolling upgrade too, so they may never change.

/** FNV-1a, 32 bits. */
export function hashText(text: string): number {
  let hash = 0x811c9dc5
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193)
  return hash >>> 0
}

/** Weighted rendezvous hashing: a key belongs to the backend with the highest score. */
export function rendezvousScore(keyHash: number, backendHash: number, weight: number): number {
  const uniform = (mix(mix(keyHash) ^ backendHash) + 0.5) / 2 ** 32
  return -weight / Math.log(uniform)
}

/** MurmurHash3's finalizer. */
export function mix(value: number): number {
  value = Math.imul(value ^ (value >>> 16), 0x85ebca6b)
  value = Math.imul(value ^ (value >>> 13), 0xc2b2ae35)
  return (value ^ (value >>> 16)) >>> 0
}
