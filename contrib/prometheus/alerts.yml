# The job names are those of prometheus.yml. After a change, run
# "promtool test rules alerts_test.yml".
groups:
  - name: postern
    rules:
      - alert: PosternDown
        expr: up{job="postern"} == 0 or absent(up{job="postern"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Postern does not answer, so its MTA defers mail"

      # Some senders' DNS is always broken, so a few faults are normal.
      - alert: PosternDeferringOnFault
        expr: |
          sum by (instance, door, rule) (rate(postern_faults_total{action="defer", rule!="proxy"}[15m]))
            / on (instance, door) group_left
          sum by (instance, door) (rate(postern_decisions_total[15m]))
            > 0.05
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: 'Rule "{{ $labels.rule }}" cannot be decided, and defers mail; the log has the cause'

      - alert: PosternProxyHeaderMissing
        expr: sum by (instance) (increase(postern_faults_total{rule="proxy"}[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The MTA reports the load balancer as the client: the PROXY protocol is off at one end"

      - alert: PosternHeldMixedMail
        expr: sum by (instance) (increase(postern_faults_total{rule="split_limit"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A message is in the hold queue because too many of its recipients' verdicts differ; release or delete it"

      - alert: PosternAccountLocked
        expr: increase(postern_locks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A limit has locked a login or another value; postern locks says which"

      - alert: PosternReloadFailed
        expr: postern_last_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The policy file was refused, and an older one is in force; run postern check before any restart"

      - alert: PosternListStale
        expr: postern_list_stale == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.list }} cannot be loaded; its last good copy, if any, is in force"

      - alert: PosternNoticesStuck
        expr: postern_notices_waiting > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The MTA has not taken Postern's notices to senders for an hour"

      - alert: PosternLosingLogLines
        expr: increase(postern_log_lines_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Decisions are missing from the log, because its reader is blocked"

      - alert: PosternLosingHistory
        expr: increase(postern_history_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages are missing from the history, because its store is slow, full or down"

  - name: backup MX
    rules:
      - alert: BackupMXDown
        expr: probe_success{job="mx_smtp", role="backup"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not greet"

      - alert: BackupMXNotInMXSet
        expr: probe_success{job="mx_set"} == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not name the backup as an MX of {{ $labels.domain }}"

      # By default Postfix retries within 72 minutes, so the backlog of an outage
      # should be gone once the primary has been up for nearly two hours.
      - alert: BackupMXStuck
        expr: |
          time() - min by (domain, instance) (postfix_queue_oldest_arrival_timestamp_seconds{queue!="hold"}) > 2 * 3600
            and on (domain)
          avg_over_time(probe_success{job="mx_smtp", role="primary"}[2h]) > 0.95
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The backup has held mail for {{ $labels.domain }} for hours, although the primary is up"

      # The three alerts above are silent when their exporters are.
      - alert: BackupMXUnwatched
        expr: |
          up{job=~"mx_smtp|mx_set"} == 0
            or
          (up{job="backup_mx_node"} unless on (instance) time() - postfix_queue_read_timestamp_seconds < 600)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Job {{ $labels.job }} has no fresh figures on the backup MX"
