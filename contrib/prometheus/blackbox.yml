# Modules for blackbox_exporter, with your own names in place of example.org.
modules:
  # Succeeds when the server greets with 220. It offers no mail.
  smtp_greeting:
    prober: tcp
    timeout: 9s
    tcp:
      preferred_ip_protocol: ip4
      query_response:
        - expect: "^220 "
        - send: "QUIT\r"
        - expect: "^221"

  # Succeeds when mx2.example.org is an MX of example.org.
  backup_in_mx_set:
    prober: dns
    timeout: 5s
    dns:
      preferred_ip_protocol: ip4
      query_name: example.org
      query_type: MX
      validate_answer_rrs:
        fail_if_none_matches_regexp:
          - '(?i)\sMX\s+\d+ mx2\.example\.org\.$'
