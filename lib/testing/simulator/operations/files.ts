import type { Fields } from '../request.js'
import { badParameter } from '../replies.js'
import type { Storage, Stored } from '../storage.js'
import { unixTime, type Management } from './operation.js'

export const uploadFile: Management = async ({ fields, azure }, { storage }) => {
  const upload = readUpload(fields)
  const { purpose } = fields
  if (typeof purpose !== 'string') throw badParameter('purpose', 'this form field is required.')
  const idPrefix = azure && purpose === 'assistants' ? 'assistant-' : 'file-'
  return storeFile(storage, upload.name, purpose, Buffer.from(await upload.arrayBuffer()), idPrefix)
}

export function readUpload({ file }: Fields): File {
  if (file instanceof Blob) return file as File
  throw badParameter('file', 'expected a file in a multipart form.')
}

export function storeFile(
  storage: Storage,
  filename: string,
  purpose: string,
  content: Buffer,
  idPrefix = 'file-',
): Stored['object'] {
  const object = {
    id: storage.newId(idPrefix),
    object: 'file',
    bytes: content.length,
    created_at: unixTime(),
    filename,
    purpose,
    status: 'processed',
  }
  storage.put({ kind: 'File', object, content })
  return object
}
