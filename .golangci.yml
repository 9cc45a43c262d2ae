version: "2"

run:
  build-tags: [processes, docker, mutants, endurance, variants, members, released, compose, install, promtool, etcd]
  timeout: 10m

linters:
  default: standard
  enable: [depguard, errorlint, forbidigo, misspell, revive, unconvert]
  settings:
    # Imports point one way: lab, then ops, then etcd, then the public packages, then host, then protocol.
    depguard:
      rules:
        protocol:
          files: ["${base-path}/internal/protocol/**", "!$test"]
          list-mode: lax
          deny: &module
            - {pkg: github.com/duobft/duobft, desc: "imports point one way: see docs/architecture.md"}
          allow:
            - github.com/duobft/duobft/internal/protocol/
        pure:
          files: ["${base-path}/internal/protocol/**", "${base-path}/internal/kvstore/kvop/**", "!$test"]
          list-mode: lax
          allow: [net/netip]
          deny:
            - {pkg: net, desc: protocol code has no network}
            - {pkg: google.golang.org/grpc, desc: protocol code has no network}
            - {pkg: os, desc: protocol code has no disk}
            - {pkg: io/fs, desc: protocol code has no disk}
            - {pkg: syscall, desc: protocol code has no disk}
            - {pkg: github.com/cockroachdb/pebble, desc: protocol code has no disk}
            - {pkg: sync, desc: protocol code has no goroutines}
            - {pkg: golang.org/x/sync, desc: protocol code has no goroutines}
            - {pkg: context, desc: protocol code has no goroutines}
            - {pkg: crypto/rand, desc: protocol code has no unseeded randomness}
        host:
          files: ["${base-path}/internal/host/**", "${base-path}/internal/version/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/duobft/duobft/internal/protocol/
            - github.com/duobft/duobft/internal/version
            - github.com/duobft/duobft/internal/host/
        kvstore:
          files: ["${base-path}/internal/kvstore/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/duobft/duobft/internal/protocol/
            - github.com/duobft/duobft/internal/kvstore/
            - github.com/duobft/duobft/client
        public:
          files: ["${base-path}/*.go", "${base-path}/client/*.go", "${base-path}/kv/*.go", "${base-path}/duobfttest/*.go", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/duobft/duobft/internal/protocol/
            - github.com/duobft/duobft/internal/version
            - github.com/duobft/duobft/internal/host/
            - github.com/duobft/duobft/internal/kvstore/
            - github.com/duobft/duobft$
            - github.com/duobft/duobft/client
            - github.com/duobft/duobft/kv
        etcd:
          files: ["${base-path}/internal/etcd/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/duobft/duobft/internal/protocol/
            - github.com/duobft/duobft/internal/version
            - github.com/duobft/duobft/internal/host/
            - github.com/duobft/duobft/internal/kvstore/
            - github.com/duobft/duobft$
            - github.com/duobft/duobft/client
            - github.com/duobft/duobft/kv
            - github.com/duobft/duobft/internal/etcd/
        ops:
          files: ["${base-path}/internal/ops/**", "${base-path}/cmd/duobft/**", "!$test"]
          list-mode: lax
          deny: *module
          allow:
            - github.com/duobft/duobft/internal/protocol/
            - github.com/duobft/duobft/internal/version
            - github.com/duobft/duobft/internal/host/
            - github.com/duobft/duobft/internal/kvstore/
            - github.com/duobft/duobft$
            - github.com/duobft/duobft/client
            - github.com/duobft/duobft/kv
            - github.com/duobft/duobft/internal/etcd/
            - github.com/duobft/duobft/internal/ops/
    # Package time also has durations and dates, so the clock is forbidden by name.
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: '^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)$'
          msg: protocol code is given the time by its host
        - pattern: '^rand\.(N|Int.*|Uint.*|Float.*|Perm|Shuffle)$'
          msg: protocol code draws only from a seeded source
    errcheck:
      # Nothing useful can be done when printing fails. Results go through a writer that checks.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
  exclusions:
    generated: strict
    rules:
      - {linters: [forbidigo], path-except: ^internal/protocol/}
      - {linters: [forbidigo], path: _test\.go$}

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
