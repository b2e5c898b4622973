// Users have stored entries like these samples. Never change or regenerate one: a new format gets new samples.
import { readFileSync } from 'node:fs'
import t from 'tap'
import { bodyOf, isIntact } from '../../lib/cache/entries/entry.js'
import { binarySerializer, jsonSerializer, yamlSerializer } from '../../lib/cache/entries/serializers.js'

const open = (name, serializer) =>
  serializer.deserialize(readFileSync(new URL(`../fixtures/cache/v1/${name}`, import.meta.url)))

for (const [type, serializer] of Object.entries({
  json: jsonSerializer,
  yaml: yamlSerializer,
  msgpack: binarySerializer,
})) {
  t.test(`the version 1 samples open in ${type}`, async (t) => {
    const [post, get] = [open(`post.${type}`, serializer), open(`get.${type}`, serializer)]
    t.ok(isIntact(post, post.key) && isIntact(get, get.key))
    t.match(post, { version: 1, createdAt: Date.UTC(2026, 0, 1), expiresAt: Date.UTC(2026, 0, 2), uses: 0 })
    t.match(String(bodyOf(post.responses[0])), /^data: .*"Grüezi".*\n\ndata: \[DONE\]\n\n$/)
    t.same(bodyOf(get.responses[0]), Buffer.of(0, 159, 255))
    t.same(get.responses[0].headers.link, ['</a>', '</b>'])
  })
}
