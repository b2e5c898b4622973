export interface TextField {
  name: string
  start: number
  end: number
}

const MAX_PART_HEADERS = 8192

export function boundaryOf(contentType: string | undefined): string | undefined {
  if (contentType === undefined || !/^\s*multipart\/form-data/i.test(contentType)) return undefined
  const match = /;\s*boundary=(?:"([^"]+)"|([^\s;]+))/i.exec(contentType)
  return match?.[1] ?? match?.[2]
}

/** Where the value of each whole part lies, files left out. `from` is the offset of the first delimiter. */
export function* textFields(content: string | Buffer, boundary: string, from: number): Generator<TextField> {
  const delimiter = `\r\n--${boundary}`
  let partStart = from + boundary.length + 2
  for (let end = content.indexOf(delimiter, partStart); end >= 0; end = content.indexOf(delimiter, partStart)) {
    const headEnd = Math.min(end, partStart + MAX_PART_HEADERS)
    const head =
      typeof content === 'string' ? content.slice(partStart, headEnd) : content.toString('latin1', partStart, headEnd)
    const blankLine = head.indexOf('\r\n\r\n')
    const name = blankLine < 0 ? undefined : textFieldName(head.slice(0, blankLine))
    if (name !== undefined) yield { name, start: partStart + blankLine + 4, end }
    partStart = end + delimiter.length
  }
}

export function textPart(boundary: string, name: string, value: string): string {
  return `--${boundary}\r\nContent-Disposition: form-data; name="${name}"\r\n\r\n${value}\r\n`
}

function textFieldName(headers: string): string | undefined {
  const disposition = /^content-disposition:(.*)$/im.exec(headers)?.[1] ?? ''
  if (/;\s*filename\*?=/i.test(disposition)) return undefined
  const match = /;\s*name=(?:"([^"]*)"|([^\s;]+))/i.exec(disposition)
  return match?.[1] ?? match?.[2]
}
