dnl Postern for sendmail. Include this file in sendmail.mc, ahead of other milters
dnl and of the MAILER lines, and rebuild sendmail.cf.
dnl
dnl sendmail checks for relaying before it asks a milter, and would refuse strangers
dnl in its own words and Postern's relay.networks with them. promiscuous_relay turns
dnl that check off and leaves the question to Postern's gate. It is safe ONLY with
dnl this milter and its F=T, which answers 4xx while milterd is down. So:
dnl
dnl   - never remove the milter and keep the feature;
dnl   - confINPUT_MAIL_FILTERS, if you set it, must name postern (m4 stops if not);
dnl   - a DAEMON_OPTIONS line that has InputMailFilters must name postern.
dnl
dnl The timeouts are for connecting, sending, each reply and the whole message.
dnl Postern reads {client_name}, {client_resolve}, {daemon_port}, {tls_version},
dnl {auth_authen}, the queue id (i) and the version (v). The other macros are
dnl sendmail's defaults, kept for other milters.
INPUT_MAIL_FILTER(`postern', `S=inet:10041@127.0.0.1, F=T, T=C:30s;S:30s;R:5m;E:5m')dnl
FEATURE(`promiscuous_relay')dnl
define(`confMILTER_MACROS_CONNECT', ``j, _, {daemon_name}, {daemon_port}, {if_name}, {if_addr}, {client_name}, {client_resolve}, v'')dnl
define(`confMILTER_MACROS_HELO', ``{tls_version}, {cipher}, {cipher_bits}, {cert_subject}, {cert_issuer}'')dnl
define(`confMILTER_MACROS_ENVFROM', ``i, {auth_type}, {auth_authen}, {auth_ssf}, {auth_author}, {mail_mailer}, {mail_host}, {mail_addr}'')dnl
dnl By default sendmail quotes a name that has a dot or an apostrophe, as it delivers.
dnl In From, that would break a DKIM signature.
define(`confMUST_QUOTE_CHARS', `@')dnl
dnl Keep the login in the queue file, so that a stolen login's mail can be found there.
PUSHDIVERT(6)dnl
C{persistentMacros}{auth_authen}
POPDIVERT`'dnl
m4wrap(`ifelse(index(defn(`confINPUT_MAIL_FILTERS'), `postern'), `-1',
`errprint(`postern.m4: confINPUT_MAIL_FILTERS does not name postern, so sendmail would be an open relay
')m4exit(`1')')')dnl
