# Three peers on one machine. Load the image that `packaging/image` builds, and then, in this folder:
#
#   docker compose up --detach --wait one
#   STREW_JOIN="$(docker compose exec -T one strew invite --uses 2)" docker compose up --detach --wait
#
# Later starts need no invite.
name: strew

x-peer: &peer
  image: localhost/strew:0.2.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The image has the same check, but it is no part of the OCI format, and an engine may ignore it.
  healthcheck:
    test: [CMD, /usr/bin/strew, --timeout, 2s, status]
    interval: 10s
    timeout: 15s
    start_period: 60s

services:
  one:
    <<: *peer
    environment:
      STREW_INIT: "true"
      STREW_NAME: one
      # A container's address may change at each start, and its name does not.
      STREW_ADVERTISE: one:7400
      STREW_NO_MDNS: "true"
      STREW_HTTP: 0.0.0.0:8080
      STREW_S3: 0.0.0.0:9000
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9000:9000"]
    volumes: ["one:/data"]

  two:
    <<: *peer
    environment:
      # With no value here, it is passed on only where the shell has it.
      STREW_JOIN:
      STREW_NAME: two
      STREW_ADVERTISE: two:7400
      STREW_NO_MDNS: "true"
    volumes: ["two:/data"]

  three:
    <<: *peer
    environment:
      STREW_JOIN:
      STREW_NAME: three
      STREW_ADVERTISE: three:7400
      STREW_NO_MDNS: "true"
    volumes: ["three:/data"]

volumes:
  one:
  two:
  three:
