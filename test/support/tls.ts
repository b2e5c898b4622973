// A certificate authority made when the test runs, so that no private key is kept in the repository. Needs openssl.
import { execFileSync } from 'node:child_process'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

// Its own, since the system's would add extensions that differ from machine to machine.
const CONFIG = `
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = keyCertSign
[server]
subjectAltName = IP:127.0.0.1
extendedKeyUsage = serverAuth
[misnamed]
subjectAltName = DNS:other.invalid
extendedKeyUsage = serverAuth
[client]
extendedKeyUsage = clientAuth
`

/** The authority's certificate, and a `{ key, cert }` signed by it for 127.0.0.1, for another name and for a client. */
export function makeCertificates() {
  const cwd = mkdtempSync(join(tmpdir(), 'balancer-tls-'))
  const openssl = (command: string) => execFileSync('openssl', command.split(' '), { cwd, stdio: 'pipe' })
  const read = (file: string) => readFileSync(join(cwd, file), 'utf8')
  const request = (name: string) => {
    openssl(`ecparam -name prime256v1 -genkey -noout -out ${name}.key`)
    return `req -new -config config -key ${name}.key -subj /CN=${name}`
  }
  const issue = (name: string) => {
    openssl(`${request(name)} -out request`)
    const signer = '-CA ca.pem -CAkey ca.key -CAcreateserial'
    openssl(`x509 -req -in request ${signer} -days 1 -extfile config -extensions ${name} -out ${name}.pem`)
    return { key: read(`${name}.key`), cert: read(`${name}.pem`) }
  }
  try {
    writeFileSync(join(cwd, 'config'), CONFIG)
    openssl(`${request('ca')} -x509 -days 1 -extensions ca -out ca.pem`)
    return { ca: read('ca.pem'), server: issue('server'), misnamed: issue('misnamed'), client: issue('client') }
  } finally {
    rmSync(cwd, { recursive: true, force: true })
  }
}
