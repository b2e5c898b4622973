const BAR_WIDTH = 24

export interface Output {
  write(text: string): unknown
  isTTY?: boolean
  columns?: number
}

/** Gives a function to call as each request ends. A terminal gets one line redrawn; a log gets a line per quarter. */
export function showProgress(output: Output, title: string, total: number): (ended: number, failed: number) => void {
  let shownStep = -1
  const show = (ended: number, failed: number): void => {
    const step = Math.floor((ended / total) * (output.isTTY ? 200 : 4))
    if (step === shownStep) return
    shownStep = step
    const counts = `${ended}/${total}, ${failed} failed`
    if (!output.isTTY) return void output.write(`${title.padEnd(12)}  ${counts}\n`)

    const bar = '#'.repeat(Math.floor((ended / total) * BAR_WIDTH)).padEnd(BAR_WIDTH, '.')
    // A line that wraps can't be redrawn.
    const line = `${title.padEnd(12)}  [${bar}] ${counts}`.slice(0, (output.columns || 80) - 1)
    output.write(`\r${line}${ended === total ? '\n' : ''}`)
  }
  show(0, 0)
  return show
}
