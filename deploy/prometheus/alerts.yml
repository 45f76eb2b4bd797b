# Fusion keeps the last report of a silent node. Rules on that report leave such a node to SoundpostNodeSilent.
groups:
  - name: soundpost
    rules:
      - alert: SoundpostFusionDown
        expr: up{job="soundpost"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The base station does not answer. Nodes are spooling.
      - alert: SoundpostNodeSilent
        expr: max by (node) (soundpost_node_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} is silent. Check its power, link and key."
      - alert: SoundpostNodeProblem
        expr: max by (node) (soundpost_node_problems) > 0 unless on (node) soundpost_node_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} has no audio, or cannot write to its disk. The map says which."
      - alert: SoundpostChannelDead
        expr: max by (node, channel) (soundpost_channel_fault{fault="dead"}) unless on (node) soundpost_node_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} of node {{ $labels.node }} is dead. Check its cable and microphone."
      - alert: SoundpostChannelPoor
        expr: max by (node, channel) (soundpost_channel_fault{fault!="dead"}) unless on (node) soundpost_node_up == 0
        for: 30m # a gust or a near source clips for a while
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} of node {{ $labels.node }} is clipped or noisy. Check its gain and windscreen."
      - alert: SoundpostClockOffset
        # 10 ms is 3.4 m of sound. The error is the part of the offset that a slow link cannot explain.
        expr: max by (node) (soundpost_node_clock_error_seconds) > 0.01 unless on (node) soundpost_node_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The clock of node {{ $labels.node }} is at least {{ $value | humanizeDuration }} off. Check chrony."
      - alert: SoundpostSpoolFilling
        expr: max by (node) (soundpost_spool_bytes / soundpost_spool_limit_bytes) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The spool of node {{ $labels.node }} is {{ $value | humanizePercentage }} full. Check its link."
      - alert: SoundpostMeasurementsDropped
        expr: max by (node, reason) (increase(soundpost_spool_dropped_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} has dropped measurements ({{ $labels.reason }})."
      - alert: SoundpostStoreFailing
        expr: max(soundpost_store_failing) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The base station cannot write its store. Free some disk.
