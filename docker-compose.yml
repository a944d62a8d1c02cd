# The proxy on http://localhost:8080/ds, a Fuseki behind it, and two sample source endpoints.
# `--profile replicas` adds two more proxies behind nginx, on http://localhost:8081/ds.
name: sparql-proxy

x-proxy: &proxy
  build: .
  command: [serve, --backend, "http://fuseki:3030"]
  depends_on:
    fuseki: { condition: service_healthy }
    cities: { condition: service_healthy }
    countries: { condition: service_healthy }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  # Longer than --drain-timeout.
  stop_grace_period: 30s

x-fuseki: &fuseki
  build: config/fuseki
  cap_drop: [ALL]
  restart: unless-stopped

services:
  proxy:
    <<: *proxy
    ports: ["127.0.0.1:8080:8080"]

  fuseki:
    <<: *fuseki
    command: [--config, /config/fuseki/server.ttl]
    volumes: ["./config:/config:ro", "databases:/fuseki/databases"]

  cities:
    <<: *fuseki
    command: [--file, /config/sample/cities.ttl, /cities]
    volumes: ["./config:/config:ro"]

  countries:
    <<: *fuseki
    command: [--file, /config/sample/countries.ttl, /countries]
    volumes: ["./config:/config:ro"]

  replica-1:
    <<: *proxy
    profiles: [replicas]

  replica-2:
    <<: *proxy
    profiles: [replicas]

  nginx:
    image: nginx:stable-alpine
    profiles: [replicas]
    command: [nginx, -c, /config/nginx.conf, -g, "daemon off;"]
    volumes: ["./config:/config:ro"]
    ports: ["127.0.0.1:8081:8080"]
    depends_on:
      replica-1: { condition: service_healthy }
      replica-2: { condition: service_healthy }
    restart: unless-stopped

volumes:
  databases:
