version: "2"

run:
  timeout: 20m # scripts/test runs it at the lowest priority, beside the tests

linters:
  default: standard # its govet has every analyzer of go vet, so that is not run again
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nolintlint
    - unconvert
  settings:
    staticcheck:
      checks: [all, -QF*, -ST1000, -ST1003, -ST1016, -ST1020, -ST1021, -ST1022] # the defaults, less refactoring hints
    nolintlint:
      require-explanation: true
      require-specific: true
      allow-unused: true # a line may need it in one build only
    # Imports point one way:
    # cmd -> dpdk -> engine -> transport -> pacer, estimator -> units.
    depguard:
      rules:
        pacer-and-estimator:
          files: ["${base-path}/pacer/**", "${base-path}/estimator/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/transport, desc: the transport is built on these}
            - {pkg: github.com/byteclock/byteclock/engine, desc: the core is given time and packets}
            - {pkg: github.com/byteclock/byteclock/conf, desc: the core takes plain values}
        pacer:
          files: ["${base-path}/pacer/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/estimator, desc: the pacer imports only units}
        estimator:
          files: ["${base-path}/estimator/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/pacer, desc: estimators import only units}
        transport:
          files: ["${base-path}/transport/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/engine, desc: the engine drives the transport}
            - {pkg: github.com/byteclock/byteclock/conf, desc: the core takes plain values}
        dpdk:
          files: ["${base-path}/dpdk/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/transport, desc: a port holds no policy}
            - {pkg: github.com/byteclock/byteclock/estimator, desc: a port holds no policy}
            - {pkg: github.com/byteclock/byteclock/conf, desc: a port takes plain values}
            - {pkg: github.com/byteclock/byteclock/engine$, desc: a port needs only the engine's port types}
        conf:
          files: ["${base-path}/conf/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/engine, desc: the schema holds plain values}
            - {pkg: github.com/byteclock/byteclock/transport, desc: the schema holds plain values}
            - {pkg: github.com/byteclock/byteclock/estimator, desc: the schema holds plain values}
            - {pkg: github.com/byteclock/byteclock/pacer, desc: the schema holds plain values}
        ground-floor:
          list-mode: lax
          files: ["${base-path}/internal/**"]
          allow: [github.com/byteclock/byteclock/internal]
          deny:
            - {pkg: github.com/byteclock/byteclock, desc: internal is the ground floor and imports only itself}
        only-commands:
          files: ["!${base-path}/cmd/**", "!${base-path}/dpdk/**", "!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/dpdk$, desc: only commands choose a back end}
            - {pkg: github.com/spf13/cobra, desc: flags belong to the commands}
        no-test-support:
          files: ["!$test"]
          deny:
            - {pkg: github.com/byteclock/byteclock/internal/testbed, desc: it is for tests}
            - {pkg: github.com/byteclock/byteclock/internal/frametest, desc: it is for tests}
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
