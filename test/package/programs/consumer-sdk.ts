// Compiled against the published types and the SDK's, and never run.
import { AzureOpenAI, OpenAI } from 'openai'
import { createFetch, LoadBalancer } from 'undici-openai-balancer'
import { responseCache } from 'undici-openai-balancer/cache'

const balancer = new LoadBalancer({ backends: [{ url: 'a.openai.azure.com' }] })

new AzureOpenAI({ endpoint: balancer.endpoint, fetch: createFetch(balancer) })
new AzureOpenAI({ endpoint: balancer.endpoint, fetchOptions: { dispatcher: balancer } })
new OpenAI({ baseURL: balancer.endpoint, fetch: createFetch(balancer.compose(responseCache())) })
new OpenAI({ baseURL: balancer.endpoint, fetchOptions: { dispatcher: balancer.compose(responseCache()) } })
