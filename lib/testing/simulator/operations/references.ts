// A call may only refer to things that this simulator made. The errors are those of a real wrong backend.
import { isRecord } from '../../../config/values.js'
import { listOf, type ApiRequest, type Fields } from '../request.js'
import { HttpError, noSuchThing } from '../replies.js'
import type { Storage } from '../storage.js'

export function checkReferences({ fields, azure }: ApiRequest, storage: Storage): void {
  const { previous_response_id: previous, conversation } = fields
  if (typeof previous === 'string' && !storage.find('Response', previous)) {
    const message = `Previous response with id '${previous}' not found.`
    throw new HttpError(400, 'previous_response_not_found', message, 'previous_response_id')
  }
  if (conversation) throw noSuchThing('Conversation', isRecord(conversation) ? conversation.id : conversation)
  for (const item of listOf(fields.input).filter(isRecord)) checkItem(item, azure, storage)
  for (const tool of listOf(fields.tools).filter(isRecord)) checkTool(tool, storage)
  checkFiles(fields.input, storage)
}

/** Looks through messages and their parts for `file_id`. */
export function checkFiles(value: unknown, storage: Storage): void {
  if (Array.isArray(value)) for (const member of value) checkFiles(member, storage)
  if (!isRecord(value)) return
  if (value.file_id != null) storage.get('File', value.file_id)
  checkFiles(value.content ?? value.file ?? value.output, storage)
}

function checkItem({ id, type, role, encrypted_content: encrypted }: Fields, azure: boolean, storage: Storage): void {
  if (typeof encrypted === 'string') {
    if (storage.sealed(encrypted)) return
    throw new HttpError(400, 'invalid_encrypted_content', 'The encrypted content could not be verified.')
  }
  if (typeof id !== 'string') return
  if (!storage.issued(id)) {
    if (!azure) throw noSuchThing('Item', id)
    const message = `The requested item '${id}' was created under a different Azure OpenAI resource. Use the same resource that created the item to access it.`
    throw new HttpError(400, null, message)
  }
  const carriesNoContent = type === 'item_reference' || type === 'reasoning' || (type == null && role == null)
  if (carriesNoContent) storage.get('Item', id)
}

function checkTool({ container, vector_store_ids: vectorStoreIds }: Fields, storage: Storage): void {
  const [vectorStoreId] = listOf(vectorStoreIds)
  if (vectorStoreId !== undefined) throw noSuchThing('Vector store', vectorStoreId)
  if (typeof container === 'string') throw noSuchThing('Container', container)
  if (isRecord(container)) for (const id of listOf(container.file_ids)) storage.get('File', id)
}
