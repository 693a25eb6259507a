dnl For a policy with [srs]. Include this file in sendmail.mc after postern.m4, and
dnl ahead of postern-routing.m4 and the MAILER lines. The policy needs, under
dnl [policyd]: socketmap = "inet:127.0.0.1:10042"
dnl
dnl The milter rewrites the sender. These rules lead a bounce back to the first sender
dnl when sendmail writes it itself, and get one from outside past the check for
dnl unknown users. While policyd is down, mail to SRS addresses waits.
dnl
dnl The flags f and q keep the case and the quotes of the address.
dnl The fields of an R line are separated by tabs.
LOCAL_CONFIG
Kreverse socket -f -q -T<TMPF> inet:10042@127.0.0.1
Kpostern_is_srs regex -m -q -f -a<SRS> ^"?[Ss][Rr][Ss][01][=+-]

LOCAL_RULE_0
R$+ < @ $+ >			$: $>PosternReverse $1 < @ $2 > $| $(postern_is_srs $1 $: $)

LOCAL_RULESETS
# In: ADDRESS $| and the mark of an SRS address. Out: the address to deliver to.
SPosternReverse
R$* $|				$@ $1
R$+ < @ $+ > $| $*		$: $1 < @ $2 > $| $(reverse $1 @ $2 $: $)
R$* $|				$@ $1
R$* $| $* <TMPF>		$#error $@ 4.3.5 $: "451 Policy service unavailable, try again later"
R$* $| $+			$@ $>canonify $2
divert(0)dnl
