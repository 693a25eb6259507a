# Postern and Postfix, each in a container. docs/container.md explains this file.
name: mail

services:
  postern:
    image: postern:${POSTERN_VERSION:?put the tag that docker load printed into the file .env}
    pull_policy: never # remove this line if the image comes from your own registry
    restart: unless-stopped
    # Messages in flight get about a minute to finish. Docker's default is 10 seconds.
    stop_grace_period: 90s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    tmpfs: ["/tmp:mode=1777"]
    volumes:
      - ./postern:/etc/postern:ro
      - postern-state:/var/lib/postern
    # Publish no port: Postern believes whatever a caller tells it about a client.
    networks:
      mail:
        ipv4_address: 172.30.25.3

  postfix:
    build: ./postfix
    restart: unless-stopped
    depends_on:
      postern:
        condition: service_healthy
    ports:
      # Keep "0.0.0.0". Without it Docker listens on IPv6 too, and passes those
      # clients on under the gateway's address.
      - "0.0.0.0:25:25"
    volumes:
      - ./postfix/main.cf:/etc/postfix/main.cf:ro
      - postfix-queue:/var/spool/postfix
    networks:
      mail:
        ipv4_address: 172.30.25.2

networks:
  mail:
    ipam:
      config:
        - subnet: 172.30.25.0/24
          gateway: 172.30.25.1
          # Containers with no fixed address get one from here, never one that is trusted.
          ip_range: 172.30.25.128/25

volumes:
  postern-state:
  postfix-queue:
