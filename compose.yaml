# Four replicas, their USIG daemons and an etcd gateway, on one machine. Start it with deploy/docker/up.

x-confined: &confined
  image: ${DUOBFT_IMAGE:-duobft:local}
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-after-setup: &after-setup
  setup: {condition: service_completed_successfully}

x-ready: &ready
  test: [CMD, duobft, health, "http://127.0.0.1:7500/readyz"]
  interval: 10s
  timeout: 10s
  start_period: 30s

x-replica: &replica
  <<: *confined
  command: [serve, --dir, /data/own, --metrics, ":7500"]
  depends_on: *after-setup
  healthcheck: *ready
  stop_grace_period: 30s

x-usig: &usig
  <<: *confined
  entrypoint: [duobft-usig]
  command: [serve, --dir, /data/own, --listen, "unix:/run/duobft/usig.sock", --socket-mode, "0660"]
  user: "65533:65532"
  network_mode: none
  depends_on: *after-setup
  healthcheck:
    <<: *ready
    test: [CMD, duobft-setup, probe, /run/duobft/usig.sock]

services:
  # Fills the volumes if all are empty, and ends. It is root only to give each its owner.
  setup:
    <<: *confined
    entrypoint: [duobft-setup, compose, /volumes]
    restart: "no"
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    network_mode: none
    tmpfs: [/tmp]
    volumes:
      - replica-0:/volumes/replica-0
      - replica-1:/volumes/replica-1
      - replica-2:/volumes/replica-2
      - replica-3:/volumes/replica-3
      - usig-0:/volumes/usig-0
      - usig-1:/volumes/usig-1
      - usig-2:/volumes/usig-2
      - usig-3:/volumes/usig-3
      - socket-0:/volumes/socket-0
      - socket-1:/volumes/socket-1
      - socket-2:/volumes/socket-2
      - socket-3:/volumes/socket-3
      - gateway:/volumes/gateway
      - operator:/volumes/operator

  replica-0:
    <<: *replica
    volumes: ["replica-0:/data", "socket-0:/run/duobft:ro"]
  usig-0:
    <<: *usig
    volumes: ["usig-0:/data", "socket-0:/run/duobft"]

  replica-1:
    <<: *replica
    volumes: ["replica-1:/data", "socket-1:/run/duobft:ro"]
  usig-1:
    <<: *usig
    volumes: ["usig-1:/data", "socket-1:/run/duobft"]

  replica-2:
    <<: *replica
    volumes: ["replica-2:/data", "socket-2:/run/duobft:ro"]
  usig-2:
    <<: *usig
    volumes: ["usig-2:/data", "socket-2:/run/duobft"]

  replica-3:
    <<: *replica
    volumes: ["replica-3:/data", "socket-3:/run/duobft:ro"]
  usig-3:
    <<: *usig
    volumes: ["usig-3:/data", "socket-3:/run/duobft"]

  gateway:
    <<: *confined
    command: >-
      gateway --dir /data/own --listen :2379 --metrics :7500
      --cert /data/own/server.crt --key /data/own/server.key --client-ca /data/own/ca.crt
    environment: {DUOBFT_DIR: /data/own}
    depends_on: *after-setup
    healthcheck: *ready
    ports: ["127.0.0.1:${DUOBFT_PORT:-2379}:2379"]
    volumes: ["gateway:/data"]

volumes:
  replica-0:
  replica-1:
  replica-2:
  replica-3:
  usig-0:
  usig-1:
  usig-2:
  usig-3:
  socket-0:
  socket-1:
  socket-2:
  socket-3:
  gateway:
  operator:
