version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - gocritic
    - gosec
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    staticcheck:
      # Errors that name a field start with it, as in "Config.Origin must be".
      checks: [all, -ST1005]
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: var-naming
        - name: unused-parameter
        - name: error-return
        - name: receiver-naming
  exclusions:
    rules:
      # Scopes such as credential:link are names. A nolint comment would show in their documentation.
      - path: ^scopes\.go
        text: G101
      # Tests hold made-up secrets, start their own processes, and read replies through helpers.
      - path: _test\.go
        linters: [gosec, bodyclose]
      - path: _test\.go
        linters: [errcheck]
        source: '\.Close\(\)'
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
