divert(-1)
Postern for sendmail. Include this file in sendmail.mc, after every other
setting for milters and before the MAILER lines, and rebuild sendmail.cf.

sendmail checks for relaying before it asks a milter, and would refuse strangers
in its own words and Postern's relay.networks with them. promiscuous_relay turns
that check off and leaves the question to Postern's gate. It is safe ONLY with
this milter and its F=T, which answers 4xx while milterd is down. So:

  - never remove the milter and keep the feature;
  - do not set confINPUT_MAIL_FILTERS below this file;
  - a DAEMON_OPTIONS line that has InputMailFilters must name postern.

The timeouts are for connecting, sending, each reply and the whole message.
Postern reads {client_name}, {daemon_port}, {tls_version}, {auth_authen} and the
queue id, i. The other macros are sendmail's defaults, kept for other milters.
divert(0)dnl
INPUT_MAIL_FILTER(`postern', `S=inet:10041@127.0.0.1, F=T, T=C:30s;S:30s;R:5m;E:5m')dnl
FEATURE(`promiscuous_relay')dnl
define(`confMILTER_MACROS_CONNECT', `j, _, {daemon_name}, {daemon_port}, {if_name}, {if_addr}, {client_name}')dnl
define(`confMILTER_MACROS_HELO', `{tls_version}, {cipher}, {cipher_bits}, {cert_subject}, {cert_issuer}')dnl
define(`confMILTER_MACROS_ENVFROM', `i, {auth_type}, {auth_authen}, {auth_ssf}, {auth_author}, {mail_mailer}, {mail_host}, {mail_addr}')dnl
