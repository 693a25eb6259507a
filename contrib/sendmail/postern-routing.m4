dnl Carries out deliver_to on destination blocks. Include this file in sendmail.mc,
dnl ahead of the MAILER lines, which must have MAILER(smtp). The policy needs, under
dnl [policyd]: socketmap = "inet:127.0.0.1:10042"
dnl
dnl A sendmail mailer has one port. SMTP on 25 and LMTP on 24 are declared below. For
dnl another, add a line such as POSTERN_MAILER(`lmtp', `2003') after the include.
dnl Mail waits while policyd is down, or if its route has no mailer.
dnl
dnl Flag z is LMTP, 0 looks up no MX, and k lets the server have this host's name.
dnl The fields of an R line are separated by tabs.
define(`POSTERN_MAILER', `PUSHDIVERT(6)
C{PosternMailers}$1_$2
POPDIVERT
PUSHDIVERT(7)
M$1_$2,	P=[IPC], F=mDFMuXa`'ifelse(`$1', `lmtp', `z0')`'ifelse(`$2', `25', `', `k'), E=\r\n, L=990,
	S=EnvFromSMTP/HdrFromSMTP, R=EnvToSMTP, T=DNS/RFC822/SMTP, A=TCP $h $2
POPDIVERT')dnl
POSTERN_MAILER(`smtp', `25')
POSTERN_MAILER(`lmtp', `24')

LOCAL_CONFIG
Ktransport socket -T<TMPF> inet:10042@127.0.0.1
Kpostern_usable regex -m -a<USABLE> ^(smtp:|relay:|lmtp:(inet:)?)[[]?[a-z0-9_.-]+]?(:[0-9]+)?$
Kpostern_mailer regex -s1,2 -d_ ^(.*):(.*)$

LOCAL_RULE_0
R$+ < @ $+ >			$: $>PosternRoute $1 < @ $2 > $| $(transport $1 @ $2 $: $)

LOCAL_RULESETS
# In: ADDRESS $| ROUTE. Out: a mailer, or the address if it has no route.
SPosternRoute
R$* $|				$@ $1
R$* $| $* <TMPF>		$#error $@ 4.3.5 $: "451 Routing service unavailable, try again later"
R$* $| $+			$: $1 $| $(postern_usable $2 $: unusable $)
R$* $| relay : $+		$: $1 $| smtp : $2
R$* $| lmtp : inet : $+		$: $1 $| lmtp : $2
R$* $| $- : $+ : $- <USABLE>	$: $1 $| $(postern_mailer $2 : $4 $) $| $3
R$* $| smtp : $+ <USABLE>	$: $1 $| smtp_25 $| $2
R$* $| lmtp : $+ <USABLE>	$: $1 $| lmtp_24 $| $2
R$* $| $={PosternMailers} $| $+	$#$2 $@ $3 $: $1
R$*				$#error $@ 4.3.5 $: "451 No mailer for this route, try again later"
divert(0)dnl
