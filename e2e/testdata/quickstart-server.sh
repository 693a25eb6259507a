# shellcheck shell=bash
# The server that docs/quickstart.md is followed on: Debian's Postfix, running,
# and no Postern. It needs mount, network and PID namespaces of its own.
set -euo pipefail
[ $$ = 1 ]

home=$(dirname "$0")/home
mkdir "$home"
export HOME=$home PATH=/usr/local/bin:$PATH
unset POSTERN_CONFIG PREFIX DESTDIR

mkdir "$home/etc"
# Status 1 says only that /etc changed meanwhile, as when another test makes a mount point.
{ tar -C /etc --exclude=./postern --exclude=./postfix -c . || [ $? = 1 ]; } | tar -C "$home/etc" -xp
mount --bind "$home/etc" /etc
for folder in /usr/local/{bin,lib,share} /var/{lib,log,spool} /var/mail; do
	mount -t tmpfs -o mode=755 tmpfs "$folder"
done
chmod 1777 /var/mail
ip link set lo up
ip address add 192.0.2.25/32 dev lo
echo '192.0.2.25 mx.example.org' >>/etc/hosts

mkdir -p /etc/postfix /var/spool/postfix/{pid,etc}
cp /etc/hosts /etc/nsswitch.conf /var/spool/postfix/etc
touch /etc/postfix/postfix-files /etc/postfix/dynamicmaps.cf
install -d -o postfix -m 700 /var/lib/postfix \
	/var/spool/postfix/{active,bounce,corrupt,defer,deferred,flush,hold,incoming,maildrop,private,public,saved,trace}
cp /usr/share/postfix/master.cf.dist /etc/postfix/master.cf
cp /usr/share/postfix/main.cf.debian /etc/postfix/main.cf
touch -d '1 hour ago' /etc/postfix/*
# Appending would set some of these twice. Every Postfix program warns of that, and
# postlogd can hang on a reload when those warnings fill its socket.
xargs -d '\n' postconf -e <<'EOF'
myhostname = mx.example.org
mydestination = example.org, $myhostname, localhost
mynetworks = 127.0.0.0/8 [::ffff:127.0.0.0]/104 [::1]/128
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated defer_unauth_destination
recipient_delimiter = +
alias_maps = inline:{postmaster=nobody}
maillog_file = /var/log/mail.log
EOF
touch -d '1 hour ago' /etc/postfix/* # Postfix waits for new files to settle

# wait_for TEXT FILE
wait_for() {
	until grep -qs "$1" "$2"; do
		[ $SECONDS -lt 240 ] || { echo "no $1 in $2" && cat /var/log/*.log && exit 1; }
		sleep 0.05
	done
}

/usr/lib/postfix/sbin/master -w
wait_for 'daemon started' /var/log/mail.log

# There is no systemd here. These do as it would with the unit that was installed.
sudo() { "$@"; }

unit() { sed -n "s/^$1=//p" /usr/local/lib/systemd/system/postern.service; }

systemctl() {
	case "$*" in
	'enable --now postern')
		# shellcheck disable=SC2046 # a command line
		setpriv --reuid "$(unit User)" --regid "$(unit Group)" --clear-groups $(unit ExecStart) 2>/var/log/postern.log &
		export MAINPID=$!
		wait_for '"msg":"ready"' /var/log/postern.log
		;;
	'reload postern')
		unit ExecReload | sh -e && wait_for '"msg":"reloaded"' /var/log/postern.log
		;;
	*) false ;;
	esac
}

journalctl() {
	[ "$*" = '-u postern -o cat' ] && wait_for '"stage":"message"' /var/log/postern.log && cat /var/log/postern.log
}

show_mailbox() {
	wait_for 'status=sent' /var/log/mail.log
	cat /var/mail/nobody /var/log/mail.log
}

set +eu
trap 'echo "COMMAND FAILED: $BASH_COMMAND"' ERR
