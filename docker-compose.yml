# A lab's service on one machine. See docs/how-to/run-a-cluster.md. It needs three secrets, in the environment or in .env:
#   for name in SPINSMITH_TOKENS REDIS_PASSWORD RAY_AUTH_TOKEN; do echo "$name=$(openssl rand -hex 24)"; done > .env
#   docker compose up --build --detach --scale worker=4
name: spinsmith

x-spinsmith: &spinsmith
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  restart: unless-stopped
  shm_size: 4gb
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a secret}

x-checks: &checks
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 60s

services:
  service:
    <<: *spinsmith
    command: [spinsmith, serve, --host, 0.0.0.0, --port, "8000", --state, /var/lib/spinsmith, --ray, "ray-head:6380"]
    environment:
      RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a secret}
      SPINSMITH_TOKENS: ${SPINSMITH_TOKENS:?set it to the tokens of the users, with commas between them}
      SPINSMITH_REDIS: redis://:${REDIS_PASSWORD:?set it to a secret of letters and digits}@redis:6379/0
      SPINSMITH_FILES: folder
      SPINSMITH_ALLOWED_HOSTS: ${SPINSMITH_ALLOWED_HOSTS:-}
    ports: ["${SPINSMITH_PORT:-8000}:8000"]
    volumes: ["state:/var/lib/spinsmith"]
    stop_grace_period: 20s
    depends_on:
      redis: {condition: service_healthy}
      ray-head: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/readyz', trust_env=False).raise_for_status()"]

  redis:
    image: valkey/valkey:9.0
    restart: unless-stopped
    command:
      - valkey-server
      - --dir
      - /data
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --save
      - ""
      - --requirepass
      - ${REDIS_PASSWORD:?set it to a secret of letters and digits}
    volumes: ["redis:/data"]
    healthcheck:
      <<: *checks
      # Even "NOAUTH" is an answer, and the service itself waits while the data load.
      test: [CMD, valkey-cli, ping]

  ray-head:
    <<: *spinsmith
    command: [spinsmith, node, --head, --ray, "ray-head:6380"]
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import socket; socket.create_connection(('ray-head', 6380), 5)"]

  worker:
    <<: *spinsmith
    command: [spinsmith, node, --ray, "ray-head:6380", --workers, "${WORKER_CORES:-1}"]
    deploy:
      replicas: 2
    depends_on:
      ray-head: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test: [CMD, python, -c, "import psutil; assert any(p.info['name'] == 'raylet' for p in psutil.process_iter(['name']))"]

volumes:
  state:
  redis:
