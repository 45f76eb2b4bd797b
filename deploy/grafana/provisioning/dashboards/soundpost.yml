apiVersion: 1
providers:
  - name: Soundpost
    type: file
    options:
      path: /etc/grafana/dashboards
