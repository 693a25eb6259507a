# Add these to your prometheus.yml, with your own names in place of example.org.
rule_files:
  - alerts.yml

scrape_configs:
  # One target for postern serve. Daemons that run on their own have one each:
  # policyd on 10045, milterd on 10046 and relayd on 10047.
  - job_name: postern
    static_configs:
      - targets: ["127.0.0.1:10045"]

  # The rest is for a backup MX, whose troubles Postern cannot see from the
  # primary. The label "domain" ties a primary, its backup and its queue together.

  - job_name: mx_smtp
    metrics_path: /probe
    params:
      module: [smtp_greeting]
    static_configs:
      - targets: ["mx.example.org:25"]
        labels: {domain: example.org, role: primary}
      - targets: ["mx2.example.org:25"]
        labels: {domain: example.org, role: backup}
    relabel_configs: &through_blackbox_exporter
      - {source_labels: [__address__], target_label: __param_target}
      - {source_labels: [__address__], target_label: instance}
      - {target_label: __address__, replacement: "127.0.0.1:9115"}

  # The target is a name server that gives the answers that the Internet gets.
  - job_name: mx_set
    metrics_path: /probe
    params:
      module: [backup_in_mx_set]
    static_configs:
      - targets: ["ns1.example.org:53"]
        labels: {domain: example.org}
    relabel_configs: *through_blackbox_exporter

  # node_exporter on the backup, which serves what postfix-queue-metrics writes.
  - job_name: backup_mx_node
    static_configs:
      - targets: ["mx2.example.org:9100"]
        labels: {domain: example.org}
