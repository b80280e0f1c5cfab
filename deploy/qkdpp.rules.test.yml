# promtool test rules qkdpp.rules.test.yml
# Each alert has a case that fires, then one that does not.
rule_files:
  - qkdpp.rules.yml
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - series: up{instance="i",job="qkdpp"}
        values: 1 1 0x10
    alert_rule_test:
      - eval_time: 5m
        alertname: QkdppDown
        exp_alerts:
          - exp_labels:
              instance: i
              job: qkdpp
              severity: critical
            exp_annotations:
              summary: Prometheus cannot reach the qkdpp daemon.
              runbook: docs/runbook.md#qkdppdown
  - interval: 1m
    input_series:
      - series: up{instance="i",job="qkdpp"}
        values: 1 1 0 1x10
    alert_rule_test:
      - eval_time: 5m
        alertname: QkdppDown
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_last_report_timestamp_seconds{instance="i",link="a",party="bob"}
        values: 0+60x5 300x20
    alert_rule_test:
      - eval_time: 20m
        alertname: QkdppControllerSilent
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              party: bob
              severity: warning
            exp_annotations:
              summary: bob has stopped reporting on link a.
              runbook: docs/runbook.md#qkdppcontrollersilent
  - interval: 1m
    input_series:
      - series: qkdpp_last_report_timestamp_seconds{instance="i",link="a",party="bob"}
        values: 0+60x30
    alert_rule_test:
      - eval_time: 20m
        alertname: QkdppControllerSilent
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_key_bits_total{instance="i",link="a"}
        values: 0+1000x5 5000x40
    alert_rule_test:
      - eval_time: 40m
        alertname: QkdppNoKey
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              severity: critical
            exp_annotations:
              summary: Link a has given no key for a while.
              runbook: docs/runbook.md#qkdppnokey
  - interval: 1m
    input_series:
      - series: qkdpp_key_bits_total{instance="i",link="a"}
        values: 0+1000x45
    alert_rule_test:
      - eval_time: 40m
        alertname: QkdppNoKey
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_phase_error_ratio{instance="i",link="a"}
        values: 0.05x60 0.08x30
    alert_rule_test:
      - eval_time: 80m
        alertname: QkdppPhaseErrorRising
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              severity: warning
            exp_annotations:
              summary: The phase error of link a is a quarter above its usual level.
              runbook: docs/runbook.md#qkdppphaseerrorrising
  - interval: 1m
    input_series:
      - series: qkdpp_phase_error_ratio{instance="i",link="a"}
        values: 0x50 0.05x40
    alert_rule_test:
      - eval_time: 80m
        alertname: QkdppPhaseErrorRising
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="abort",reason="reports_disagree"}
        values: 0x5 1x5
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReportsDisagree
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              status: abort
              reason: reports_disagree
              severity: warning
            exp_annotations:
              summary: Alice and Bob report different counts on link a.
              runbook: docs/runbook.md#qkdppreportsdisagree
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="abort",reason="reports_disagree"}
        values: 4x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReportsDisagree
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="abort",reason="implausible_counts"}
        values: 0x5 1x5
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppImplausibleCounts
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              status: abort
              reason: implausible_counts
              severity: warning
            exp_annotations:
              summary: The counts of link a do not fit its device file.
              runbook: docs/runbook.md#qkdppimplausiblecounts
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="abort",reason="implausible_counts"}
        values: 4x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppImplausibleCounts
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="rejected",reason="block_reused"}
        values: 0x5 1x5
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReportsRejected
        exp_alerts:
          - exp_labels:
              instance: i
              link: a
              status: rejected
              reason: block_reused
              severity: warning
            exp_annotations:
              summary: Reports on link a are rejected as block_reused.
              runbook: docs/runbook.md#qkdppreportsrejected
  - interval: 1m
    input_series:
      - series: qkdpp_decisions_total{instance="i",link="a",status="rejected",reason="block_reused"}
        values: 4x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReportsRejected
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_dropped_messages_total{instance="i",reason="bad_tag"}
        values: 0+3x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppWrongTags
        exp_alerts:
          - exp_labels:
              instance: i
              reason: bad_tag
              severity: warning
            exp_annotations:
              summary: Messages with a missing or wrong tag reach i.
              runbook: docs/runbook.md#qkdppwrongtags
  - interval: 1m
    input_series:
      - series: qkdpp_dropped_messages_total{instance="i",reason="bad_tag"}
        values: 7x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppWrongTags
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_journal_available{instance="i"}
        values: 1x5 0x5
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppJournalFailing
        exp_alerts:
          - exp_labels:
              instance: i
              severity: critical
            exp_annotations:
              summary: i cannot use its journal, so it gives no decisions.
              runbook: docs/runbook.md#qkdppjournalfailing
  - interval: 1m
    input_series:
      - series: qkdpp_journal_available{instance="i"}
        values: 1x10
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppJournalFailing
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: qkdpp_last_reload_successful{instance="i"}
        values: 1x5 0x5
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReloadFailed
        exp_alerts:
          - exp_labels:
              instance: i
              severity: warning
            exp_annotations:
              summary: i refused a reload, and still uses the old files.
              runbook: docs/runbook.md#qkdppreloadfailed
  - interval: 1m
    input_series:
      - series: qkdpp_last_reload_successful{instance="i"}
        values: 1 0 0 1x7
    alert_rule_test:
      - eval_time: 8m
        alertname: QkdppReloadFailed
        exp_alerts: []
