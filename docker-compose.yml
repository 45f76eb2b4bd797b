# A simulated site with its monitoring: docker compose up --build. See docs/service.md.
x-confined: &confined
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local # rotates, unlike the default

x-soundpost: &soundpost
  <<: *confined
  build:
    context: .
    dockerfile: deploy/Dockerfile
  init: true
  volumes:
    - site:/var/lib/soundpost

x-service: &service
  <<: *soundpost
  restart: on-failure
  depends_on:
    keys:
      condition: service_completed_successfully

services:
  # Three steps that run once.
  simulate:
    <<: *soundpost
    command: [soundpost, simulate, /etc/soundpost/scenario.toml, /var/lib/soundpost]
    volumes:
      - site:/var/lib/soundpost
      - ./deploy/scenario.toml:/etc/soundpost/scenario.toml:ro
  keys:
    <<: *soundpost
    command: [soundpost, keys, /var/lib/soundpost/site.toml]
    depends_on:
      simulate:
        condition: service_completed_successfully
  token: # Prometheus is another user, and gets the HTTP token but none of the keys
    <<: *service
    command: [install, --mode=0644, /var/lib/soundpost/keys/http.token, /var/lib/soundpost-token/http.token]
    restart: "no"
    volumes:
      - site:/var/lib/soundpost:ro
      - token:/var/lib/soundpost-token

  fusion:
    <<: *service
    command: [soundpost, fusion, /var/lib/soundpost/site.toml]
    restart: unless-stopped
    ports: ["127.0.0.1:7402:7402"]
  gate:
    <<: *service
    command: [soundpost, node, /var/lib/soundpost/site.toml, gate]
  barn:
    <<: *service
    command: [soundpost, node, /var/lib/soundpost/site.toml, barn]
  ridge:
    <<: *service
    command: [soundpost, node, /var/lib/soundpost/site.toml, ridge]

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.size=1GB
      - --web.listen-address=0.0.0.0:9090
    restart: unless-stopped
    depends_on:
      token:
        condition: service_completed_successfully
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - token:/var/lib/soundpost-token:ro
      - metrics:/prometheus
  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on:
      prometheus:
        condition: service_started
    ports: ["127.0.0.1:3000:3000"]
    environment: # anyone on this computer may look; there is no account, and so no password to leave unchanged
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/soundpost.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  site:
  token:
  metrics:
  grafana:
