# A Directory, three Stores and a Cache on one host, to try a cluster out:
#   export HAYLOFT_SECRET=$(openssl rand -hex 24); docker compose -f ops/docker/compose.yaml up
name: hayloft

x-role: &role
  build: { context: ../.., dockerfile: ops/docker/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 2m
  environment:
    HAYLOFT_SECRET: ${HAYLOFT_SECRET:?set it to 16 characters or more}
    HAYLOFT_DIRECTORY: http://gateway:8090

services:
  # The Directory and the Cache share this one's network, so 127.0.0.1:8080 is the Cache both for
  # the Directory and on the host. It runs nothing, so either can restart without the other.
  gateway:
    <<: *role
    init: true
    entrypoint: [sleep, infinity]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8090:8090"]
  directory:
    <<: *role
    command: directory --listen=0.0.0.0:8090
    network_mode: service:gateway
    volumes: ["directory:/data"]
  # With no --advertise, links and signed URLs lead to the host name that the request came by.
  cache:
    <<: *role
    command: cache --listen=0.0.0.0:8080
    network_mode: service:gateway
  store-1:
    <<: *role
    command: store --listen=0.0.0.0:8100 --advertise=http://store-1:8100 --rack=1
    volumes: ["store-1:/data"]
  store-2:
    <<: *role
    command: store --listen=0.0.0.0:8100 --advertise=http://store-2:8100 --rack=2
    volumes: ["store-2:/data"]
  store-3:
    <<: *role
    command: store --listen=0.0.0.0:8100 --advertise=http://store-3:8100 --rack=3
    volumes: ["store-3:/data"]

volumes:
  directory:
  store-1:
  store-2:
  store-3:
