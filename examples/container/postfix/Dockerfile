# Debian's Postfix, with nothing added. compose.yaml mounts its main.cf.
FROM debian:12-slim

# The chroot is off, because only Debian's start script keeps its files up to date.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends postfix ca-certificates \
 && rm -rf /var/lib/apt/lists/* \
 && postconf -F '*/*/chroot = n'

CMD ["postfix", "start-fg"]
