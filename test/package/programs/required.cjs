// eslint-disable-next-line @typescript-eslint/no-require-imports
module.exports = require('undici-openai-balancer')
