// A CommonJS consumer: compiled, and never run.
import { LoadBalancer } from 'undici-openai-balancer'

export const endpoint: string = new LoadBalancer({ backends: [{ url: 'a.openai.azure.com' }] }).endpoint
