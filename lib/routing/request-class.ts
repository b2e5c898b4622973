import type { ClassSettings } from '../config/classes.js'
import type { ClassStats } from '../stats.js'
import { HedgeBudget } from './hedging.js'

/** The requests of one class, or those that name none. */
export class RequestClass {
  readonly settings: ClassSettings
  readonly hedges: HedgeBudget | undefined
  /** For events. */
  readonly label: { class?: string }
  queued = 0
  refused = 0

  constructor(settings: ClassSettings) {
    this.settings = settings
    this.hedges = settings.hedge && new HedgeBudget(settings.hedge)
    this.label = settings.name === '' ? {} : { class: settings.name }
  }

  describe(): ClassStats {
    return { name: this.settings.name, queued: this.queued, refused: this.refused }
  }
}
