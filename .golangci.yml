version: "2"

run:
  build-tags: [integration, containerlab, packaging]
  allow-serial-runners: true

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - exhaustive
    - forbidigo
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilerr
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        shipped:
          files: ["$all", "!${base-path}/integration/**"]
          deny:
            - pkg: github.com/pillion-net/pillion/integration
              desc: only integration/ may import integration/; shared lab code goes in internal/lab
        plugins:
          files: ["**/plugins/**", "!$test"]
          deny:
            - pkg: github.com/pillion-net/pillion/host
              desc: a plugin reaches the router only through the host API
            - pkg: github.com/vishvananda/netlink
              desc: a plugin reaches the kernel only through the host API
    exhaustive:
      default-signifies-exhaustive: true
    forbidigo:
      forbid:
        - pattern: ^(t|b|f|tb)\.Skip(f|Now)?$
          msg: a test that cannot run must fail
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    generated: strict
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
