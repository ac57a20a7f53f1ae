# A Directory, three Stores and a Cache on one host, to try a cluster out:
#   export HAYLOFT_SECRET=$(openssl rand -hex 24); docker compose -f ops/docker/compose.yaml up
name: hayloft

x-role: &role
  build: { context: ../.., dockerfile: ops/docker/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 2m
  environment:
    HAYLOFT_SECRET: ${HAYLOFT_SECRET:?set it to 16 characters or more}
    HAYLOFT_DIRECTORY: http://directory:8090

services:
  directory:
    <<: *role
    command: directory --listen=0.0.0.0:8090 --cdn-url=http://127.0.0.1:8080
    ports: ["127.0.0.1:8090:8090"]
    volumes: ["directory:/data"]
  # The Directory reaches it by its advertised name, and links lead to its published port.
  cache:
    <<: *role
    command: cache --listen=0.0.0.0:8080 --advertise=http://cache:8080
    ports: ["127.0.0.1:8080:8080"]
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
