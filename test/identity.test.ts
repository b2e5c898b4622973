import { ClientSecretCredential, getBearerTokenProvider } from '@azure/identity'
import { AzureOpenAI } from 'openai'
import t from 'tap'
import { createFetch } from '../lib/index.js'
import { certificates, startSecure } from './network/support.js'
import { ok, reply, startTiers, throttle } from './support/backend.js'

const SCOPE = 'https://cognitiveservices.azure.com/.default'

/** A local Entra authority. `providerFor(tenant)` is the real library's token provider, pointed at it. */
async function startAuthority(t) {
  const issued = []
  const authority = await startSecure(t, (response, { url, body }) => {
    const tenant = url.split('/')[1]
    const base = `${authority.url}/${tenant}`
    if (url.endsWith('/.well-known/openid-configuration')) {
      return reply(200, {
        issuer: `${base}/v2.0`,
        authorization_endpoint: `${base}/oauth2/v2.0/authorize`,
        token_endpoint: `${base}/oauth2/v2.0/token`,
        jwks_uri: `${base}/discovery/v2.0/keys`,
      })(response)
    }
    const form = new URLSearchParams(body.toString())
    if (form.get('client_secret') !== 'right' || !form.get('scope').includes(SCOPE)) {
      return reply(401, { error: 'invalid_client', error_description: 'Wrong secret' })(response)
    }
    issued.push(`${tenant}-${crypto.randomUUID()}`)
    reply(200, { token_type: 'Bearer', expires_in: 3600, access_token: issued.at(-1) })(response)
  })
  const options = { authorityHost: authority.url, disableInstanceDiscovery: true, tlsOptions: { ca: certificates.ca } }
  const providerFor = (tenant, secret = 'right') =>
    getBearerTokenProvider(new ClientSecretCredential(tenant, crypto.randomUUID(), secret, options), SCOPE)
  return { issued, providerFor }
}

function ask(balancer, credential) {
  const options = { endpoint: balancer.endpoint, apiVersion: '2024-10-21', maxRetries: 0, fetch: createFetch(balancer) }
  return new AzureOpenAI({ ...options, ...credential }).chat.completions.create({ model: 'chat', messages: [] })
}
const credentialsAt = ({ requests }) => requests.map(({ headers }) => [headers.authorization, headers['api-key']])

t.test("the client's azureADTokenProvider: its token reaches each backend", async (t) => {
  const { issued, providerFor } = await startAuthority(t)
  const { balancer, servers } = await startTiers(t, [throttle(60_000), throttle(60_000), ok()])
  await ask(balancer, { azureADTokenProvider: providerFor('home') })
  t.equal(issued.length, 1)
  for (const server of servers) t.strictSame(credentialsAt(server), [[`Bearer ${issued[0]}`, undefined]])
})

t.test("a backend's tokenProvider: each gets its own tenant's token, and not the caller's key", async (t) => {
  const { issued, providerFor } = await startAuthority(t)
  const tenants = ['east', 'west'].map((tenant) => ({ tokenProvider: providerFor(tenant) }))
  const { balancer, a, b } = await startTiers(t, [throttle(60_000), ok()], {}, tenants)
  await ask(balancer, { apiKey: 'unused' })
  await ask(balancer, { apiKey: 'unused' })
  t.match(issued, [/^east-/, /^west-/])
  t.strictSame(credentialsAt(a), [[`Bearer ${issued[0]}`, undefined]])
  t.strictSame(credentialsAt(b), Array(2).fill([`Bearer ${issued[1]}`, undefined]), 'the library caches the token')
})

t.test('a tenant that refuses to issue a token fails over, and is the error if none is left', async (t) => {
  const { providerFor } = await startAuthority(t)
  const refused = { tokenProvider: providerFor('east', 'wrong') }
  const { balancer, a } = await startTiers(t, [ok(), ok('b')], {}, [refused, { tokenProvider: providerFor('west') }])
  t.equal((await ask(balancer, { apiKey: 'unused' })).choices[0].message.content, 'b')

  balancer.setBackends([{ url: a.url, ...refused }])
  const { cause } = await ask(balancer, { apiKey: 'unused' }).catch((error) => error)
  t.equal(cause.cause.code, 'BALANCER_CREDENTIAL')
  t.match(cause.cause.cause.message, 'invalid_client')
  t.equal(a.requests.length, 0)
})
