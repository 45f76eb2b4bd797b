# For `promtool test rules`. Each alert has a case that fires it, one that nearly does, and a time that is too early.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="soundpost"}', values: 1 0 1 0x10}
      - {series: 'up{job="other"}', values: 0x13}
      - {series: soundpost_store_failing, values: 0 1 0 1x10}
    alert_rule_test:
      - {alertname: SoundpostFusionDown, eval_time: 4m}
      - {alertname: SoundpostStoreFailing, eval_time: 4m}
      - alertname: SoundpostFusionDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: soundpost, severity: critical}
            exp_annotations: {summary: The base station does not answer. Nodes are spooling.}
      - alertname: SoundpostStoreFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: The base station cannot write its store. Free some disk.}

  # gate has every fault, barn nearly has, and ridge had them when it fell silent.
  - interval: 1m
    input_series:
      - {series: 'soundpost_node_up{node="gate"}', values: 1x40}
      - {series: 'soundpost_node_up{node="barn"}', values: 1x7 0 0 0 1x30}
      - {series: 'soundpost_node_up{node="ridge"}', values: 1 0x39}
      - {series: 'soundpost_node_problems{node="gate"}', values: 1x40}
      - {series: 'soundpost_node_problems{node="barn"}', values: 0x40}
      - {series: 'soundpost_node_problems{node="ridge"}', values: 1x40}
      - {series: 'soundpost_channel_fault{node="gate", channel="2", fault="dead"}', values: 1x40}
      - {series: 'soundpost_channel_fault{node="gate", channel="3", fault="noisy"}', values: 1x40}
      - {series: 'soundpost_channel_fault{node="barn", channel="1", fault="clipped"}', values: 1x20 stale}
      - {series: 'soundpost_channel_fault{node="ridge", channel="1", fault="dead"}', values: 1x40}
      - {series: 'soundpost_node_clock_error_seconds{node="gate"}', values: 0.03x40}
      - {series: 'soundpost_node_clock_error_seconds{node="barn"}', values: 0.008x40}
      - {series: 'soundpost_node_clock_error_seconds{node="ridge"}', values: 5x40}
      - {series: 'soundpost_spool_bytes{node="gate"}', values: 60x40}
      - {series: 'soundpost_spool_bytes{node="barn"}', values: 40x40}
      - {series: 'soundpost_spool_limit_bytes{node="gate"}', values: 100x40}
      - {series: 'soundpost_spool_limit_bytes{node="barn"}', values: 100x40}
      - {series: 'soundpost_spool_dropped_total{node="gate", reason="size"}', values: 0x5 9x35}
      - {series: 'soundpost_spool_dropped_total{node="barn", reason="size"}', values: 7x40}
    alert_rule_test:
      - {alertname: SoundpostNodeSilent, eval_time: 4m}
      - {alertname: SoundpostNodeProblem, eval_time: 4m}
      - {alertname: SoundpostChannelDead, eval_time: 9m}
      - {alertname: SoundpostChannelPoor, eval_time: 20m}
      - {alertname: SoundpostClockOffset, eval_time: 9m}
      - {alertname: SoundpostSpoolFilling, eval_time: 9m}
      - {alertname: SoundpostMeasurementsDropped, eval_time: 5m}
      - alertname: SoundpostNodeSilent
        eval_time: 10m
        exp_alerts:
          - exp_labels: {node: ridge, severity: critical}
            exp_annotations: {summary: "Node ridge is silent. Check its power, link and key."}
      - alertname: SoundpostNodeProblem
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, severity: critical}
            exp_annotations: {summary: "Node gate has no audio, or cannot write to its disk. The map says which."}
      - alertname: SoundpostChannelDead
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, channel: "2", severity: warning}
            exp_annotations: {summary: Channel 2 of node gate is dead. Check its cable and microphone.}
      - alertname: SoundpostChannelPoor
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, channel: "3", severity: warning}
            exp_annotations: {summary: Channel 3 of node gate is clipped or noisy. Check its gain and windscreen.}
      - alertname: SoundpostClockOffset
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, severity: warning}
            exp_annotations: {summary: The clock of node gate is at least 30ms off. Check chrony.}
      - alertname: SoundpostSpoolFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, severity: warning}
            exp_annotations: {summary: The spool of node gate is 60% full. Check its link.}
      - alertname: SoundpostMeasurementsDropped
        eval_time: 35m
        exp_alerts:
          - exp_labels: {node: gate, reason: size, severity: warning}
            exp_annotations: {summary: Node gate has dropped measurements (size).}
