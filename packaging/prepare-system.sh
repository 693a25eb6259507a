# shellcheck shell=sh

# Makes Postern's user and folders. Those that exist are left as they are.
prepare_system() {
	getent group postern >/dev/null || groupadd --system postern
	getent passwd postern >/dev/null || useradd --system --gid postern --comment 'Postern mail policy host' \
		--home-dir /var/lib/postern --no-create-home --shell /usr/sbin/nologin postern
	[ -e /var/lib/postern ] || install -d -o postern -g postern -m 0750 /var/lib/postern

	# A chrooted Postfix sees only its queue folder. Sockets here inherit the
	# folder's group, so Postern need not join it.
	if [ -d /var/spool/postfix ] && [ ! -e /var/spool/postfix/postern ] && getent group postfix >/dev/null; then
		install -d -o postern -g postfix -m 2750 /var/spool/postfix/postern
	fi
}
