# promtool test rules alerts_test.yml
#
# Each case lists every alert that is firing, beside a healthy twin that must
# raise none.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a daemon is down
    interval: 1m
    input_series:
      - {series: 'up{job="postern", instance="dead"}', values: "1 0x5"}
      - {series: 'up{job="postern", instance="restarted"}', values: "1 1 1 1 1 0 1"}
    promql_expr_test:
      - expr: &firing count by (alertname, instance, rule) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PosternDown", instance="dead"}', value: 1}

  - name: no daemon is scraped
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: "1x5"}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PosternDown"}', value: 1}

  - name: a dead scanner defers mail, and a few broken senders do not count
    interval: 1m
    input_series:
      - &running {series: 'up{job="postern"}', values: "1x400"}
      - {series: 'postern_decisions_total{instance="a", door="milterd", rule="default", action="accept"}', values: "0+100x30"}
      - {series: 'postern_decisions_total{instance="a", door="milterd", rule="virus", action="defer"}', values: "0+90x30"}
      - {series: 'postern_faults_total{instance="a", door="milterd", rule="virus", action="defer"}', values: "0+90x30"}
      - {series: 'postern_faults_total{instance="a", door="milterd", rule="dmarc", action="defer"}', values: "0+2x30"}
      - {series: 'postern_faults_total{instance="a", door="milterd", rule="spf", action="junk"}', values: "0+50x30"}
    alert_rule_test:
      - alertname: PosternDeferringOnFault
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: a, door: milterd, rule: virus, severity: critical}
            exp_annotations:
              summary: 'Rule "virus" cannot be decided, and defers mail; the log has the cause'

  - name: one missing PROXY header is enough, and is then forgotten
    interval: 1m
    input_series:
      - *running
      - {series: 'postern_faults_total{instance="a", door="policyd", rule="proxy", action="defer"}', values: "0 0 1x30"}
      - {series: 'postern_faults_total{instance="b", door="policyd", rule="proxy", action="defer"}', values: "0x30"}
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="PosternProxyHeaderMissing", instance="a"}', value: 1}
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: troubles that last are reported, and those that are mended are not
    interval: 1m
    input_series:
      - *running
      - {series: 'postern_last_reload_failed{instance="lasting"}', values: "1x70"}
      - {series: 'postern_last_reload_failed{instance="mended"}', values: "1x60 0x10"}
      - {series: 'postern_list_stale{instance="lasting", list="redis:vips"}', values: "1x70"}
      - {series: 'postern_list_stale{instance="mended", list="redis:vips"}', values: "1x60 stale"}
      - {series: 'postern_notices_waiting{instance="lasting"}', values: "2x70"}
      - {series: 'postern_notices_waiting{instance="mended"}', values: "2x30 0 1x40"}
      - {series: 'postern_log_lines_dropped_total{instance="lasting"}', values: "0+1x70"}
      - {series: 'postern_log_lines_dropped_total{instance="mended"}', values: "0 9x70"}
      - {series: 'postern_history_dropped_total{instance="lasting"}', values: "0+1x70"}
      - {series: 'postern_history_dropped_total{instance="mended"}', values: "0 9x70"}
    promql_expr_test:
      - expr: *firing
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="PosternReloadFailed", instance="lasting"}', value: 1}
          - {labels: '{alertname="PosternListStale", instance="lasting"}', value: 1}
          - {labels: '{alertname="PosternNoticesStuck", instance="lasting"}', value: 1}
          - {labels: '{alertname="PosternLosingLogLines", instance="lasting"}', value: 1}
          - {labels: '{alertname="PosternLosingHistory", instance="lasting"}', value: 1}

  - name: a backup is down, or gone from the MX set
    interval: 1m
    input_series:
      - *running
      - {series: 'probe_success{job="mx_smtp", role="backup", instance="down"}', values: "0x40"}
      - {series: 'probe_success{job="mx_smtp", role="backup", instance="up"}', values: "1x40"}
      - {series: 'probe_success{job="mx_smtp", role="primary", instance="primary"}', values: "0x40"}
      - {series: 'probe_success{job="mx_set", instance="gone"}', values: "0x40"}
      - {series: 'probe_success{job="mx_set", instance="listed"}', values: "1x40"}
    promql_expr_test:
      - expr: *firing
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="BackupMXDown", instance="down"}', value: 1}
          - {labels: '{alertname="BackupMXNotInMXSet", instance="gone"}', value: 1}

  - name: old mail on a backup is stuck only once the primary has been up for long
    interval: 1m
    input_series:
      - *running
      - {series: 'probe_success{job="mx_smtp", role="primary", domain="a"}', values: "1x100 0 1x300"}
      - {series: 'postfix_queue_oldest_arrival_timestamp_seconds{domain="a", instance="stuck", queue="deferred"}', values: "0x400"}
      - {series: 'postfix_queue_oldest_arrival_timestamp_seconds{domain="a", instance="held", queue="hold"}', values: "0x400"}
      - {series: 'postfix_queue_oldest_arrival_timestamp_seconds{domain="a", instance="flowing", queue="active"}', values: "0+60x400"}
      - {series: 'probe_success{job="mx_smtp", role="primary", domain="b"}', values: "0x180 1x220"}
      - {series: 'postfix_queue_oldest_arrival_timestamp_seconds{domain="b", instance="after outage", queue="deferred"}', values: "0x400"}
    promql_expr_test:
      - {expr: *firing, eval_time: 110m, exp_samples: []}
      - expr: *firing
        eval_time: 260m
        exp_samples:
          - {labels: '{alertname="BackupMXStuck", instance="stuck"}', value: 1}
      - expr: *firing
        eval_time: 320m
        exp_samples:
          - {labels: '{alertname="BackupMXStuck", instance="stuck"}', value: 1}
          - {labels: '{alertname="BackupMXStuck", instance="after outage"}', value: 1}

  - name: an exporter is silent
    interval: 1m
    input_series:
      - *running
      - {series: 'up{job="mx_smtp", instance="no blackbox"}', values: "0x60"}
      - {series: 'up{job="mx_set", instance="probed"}', values: "1x60"}
      - {series: 'up{job="backup_mx_node", instance="no script"}', values: "1x60"}
      - {series: 'up{job="backup_mx_node", instance="old file"}', values: "1x60"}
      - {series: 'postfix_queue_read_timestamp_seconds{instance="old file"}', values: "0x60"}
      - {series: 'up{job="backup_mx_node", instance="fresh"}', values: "1x60"}
      - {series: 'postfix_queue_read_timestamp_seconds{instance="fresh"}', values: "0+60x60"}
    promql_expr_test:
      - expr: *firing
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="BackupMXUnwatched", instance="no blackbox"}', value: 1}
          - {labels: '{alertname="BackupMXUnwatched", instance="no script"}', value: 1}
          - {labels: '{alertname="BackupMXUnwatched", instance="old file"}', value: 1}

  - name: a message with mixed verdicts was held
    interval: 1m
    input_series:
      - *running
      - {series: 'postern_faults_total{instance="a", door="milterd", rule="split_limit", action="hold"}', values: "0 0 12x10"}
      - {series: 'postern_faults_total{instance="b", door="milterd", rule="split_limit", action="hold"}', values: "0x12"}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PosternHeldMixedMail", instance="a"}', value: 1}

  - name: a lock
    interval: 1m
    input_series:
      - *running
      - {series: 'postern_locks_total{instance="a"}', values: "0 0 1x10"}
      - {series: 'postern_locks_total{instance="b"}', values: "0x12"}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PosternAccountLocked", instance="a"}', value: 1}
