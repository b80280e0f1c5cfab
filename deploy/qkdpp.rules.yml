# The windows suit blocks of up to a few minutes. Widen them for longer blocks.
groups:
  - name: qkdpp
    rules:
      - alert: QkdppDown
        expr: up{job="qkdpp"} == 0 or absent(up{job="qkdpp"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot reach the qkdpp daemon.
          runbook: docs/runbook.md#qkdppdown

      - alert: QkdppControllerSilent
        expr: time() - qkdpp_last_report_timestamp_seconds > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.party }} has stopped reporting on link {{ $labels.link }}.'
          runbook: docs/runbook.md#qkdppcontrollersilent

      - alert: QkdppNoKey
        expr: increase(qkdpp_key_bits_total[15m]) == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Link {{ $labels.link }} has given no key for a while.
          runbook: docs/runbook.md#qkdppnokey

      - alert: QkdppPhaseErrorRising
        expr: |
          avg_over_time(qkdpp_phase_error_ratio[10m])
            > 1.25 * avg_over_time((qkdpp_phase_error_ratio > 0)[6h:1m] offset 10m)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The phase error of link {{ $labels.link }} is a quarter above its usual level.
          runbook: docs/runbook.md#qkdppphaseerrorrising

      - alert: QkdppReportsDisagree
        expr: increase(qkdpp_decisions_total{reason="reports_disagree"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Alice and Bob report different counts on link {{ $labels.link }}.
          runbook: docs/runbook.md#qkdppreportsdisagree

      - alert: QkdppImplausibleCounts
        expr: increase(qkdpp_decisions_total{reason=~"implausible_counts|wrong_block_size"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: The counts of link {{ $labels.link }} do not fit its device file.
          runbook: docs/runbook.md#qkdppimplausiblecounts

      - alert: QkdppReportsRejected
        expr: increase(qkdpp_decisions_total{reason=~"malformed|device_mismatch|block_reused|overloaded"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Reports on link {{ $labels.link }} are rejected as {{ $labels.reason }}.
          runbook: docs/runbook.md#qkdppreportsrejected

      - alert: QkdppWrongTags
        expr: increase(qkdpp_dropped_messages_total{reason="bad_tag"}[15m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Messages with a missing or wrong tag reach {{ $labels.instance }}.
          runbook: docs/runbook.md#qkdppwrongtags

      - alert: QkdppJournalFailing
        expr: qkdpp_journal_available == 0 or increase(qkdpp_journal_errors_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.instance }} cannot use its journal, so it gives no decisions.'
          runbook: docs/runbook.md#qkdppjournalfailing

      - alert: QkdppReloadFailed
        expr: qkdpp_last_reload_successful == 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} refused a reload, and still uses the old files.'
          runbook: docs/runbook.md#qkdppreloadfailed
