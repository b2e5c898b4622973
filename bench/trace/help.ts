export const DEFAULTS = { speed: 20, seed: 1, seededMinutes: 15 }

export const HELP = `Usage: npm run bench:trace -- [options]

Replays a trace on a virtual clock, through a model of the SDK with its two retries, against backends that have 150%
of its mean demand: a PTU with 60%, whose bucket holds a minute of that, and two standard deployments with 45% each.

  --trace FILE      a CSV file with the columns TIMESTAMP, ContextTokens and GeneratedTokens, such as
                    data/AzureLLMInferenceTrace_code.csv of github.com/Azure/AzurePublicDataset, or Mooncake's JSON Lines
  --seed N          without --trace, the seed of the generated bursty trace (default ${DEFAULTS.seed})
  --minutes N       replay the first N minutes (default: all of a file, ${DEFAULTS.seededMinutes} of a generated trace)
  --speed N         use the real SDK, sockets and the simulator instead, at N trace seconds a second
  --workers N       also run the queue in N balancers, which take the requests in turn, with shared state and without
  --redis-url URL   share through this Redis and not a model of one. Runs over sockets (default speed ${DEFAULTS.speed})
  --only RUNS       a list of the runs below, such as queue,redis
  --svg FILE        where to draw the timeline (default bench/trace/timeline.svg)
  --json FILE       also save the figures, and what became of each request
  --summary         only read the trace and describe it
  -h, --help        show this text

Runs
  one               the SDK calls the PTU itself, with no balancer
  failover          the balancer with its defaults: the PTU first, then the standard deployments
  queue             the same, with a maxWaitMs of one minute
  redis, no-redis   the queue in --workers balancers, with and without shared state

Columns
  Failed            requests for which the SDK threw, after its retries
  Rejected/req      429s sent by the backends, per request of the trace
  PTU use           tokens that the PTU let in before the trace's end, out of its rate over that time plus its bucket
  Paid              the standard deployments' share of the tokens served
  Wait              of served requests: from when one was due to its answer, less the time to generate that.
                    Each of the SDK's three tries can wait for maxWaitMs
  Lag p99           over sockets, how late requests were sent. Over 1 s, it warns
  Late 429s         over sockets, rejections slower than probeMs, which pass a probe. Over 10%, it warns

--speed divides arrivals, limits, generation times (300 ms, and 20 ms a token), maxWaitMs, cooldowns and stated waits.
CPU time, loopback and the 1 ms step of timers weigh that much more, so keep it low and the machine idle.

Requests set no max_tokens, so they are charged exactly. The standard deployments limit tokens only, and their
minutes both begin with the trace.

Exit code: 0 after a run, 1 if it broke, 2 for a bad option or file.`
