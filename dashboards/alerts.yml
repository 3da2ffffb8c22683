groups:
  - name: regcam-ids
    rules:
      - alert: RegcamDown
        expr: up{job="regcam-ids"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "The sensor does not answer."}
      - alert: RegcamInterfaceDown
        expr: regcam_interfaces_down > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "An interface is down or gone."}
      - alert: RegcamLosesAlerts
        expr: increase(regcam_alerts_lost_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Alerts are being lost."}
      - alert: RegcamSeesNoTraffic
        expr: rate(regcam_packets_total[5m]) == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "No packets are coming."}
      - alert: RegcamDropsPackets
        expr: rate(regcam_dropped_packets_total[5m]) > 0.001 * rate(regcam_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over 0.1% of packets are dropped."}
      - alert: RegcamHasBlindSpots
        expr: sum without (reason) (rate(regcam_uninspected_bytes_total{reason!~"encrypted|stream_depth|body_limit"}[5m])) > 0.05 * rate(regcam_payload_bytes_total[5m])
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Over 5% of the payload is lost or unreadable."}
      - alert: RegcamEvictsFlows
        expr: rate(regcam_flow_limit_evictions_total[5m]) + rate(regcam_flow_memory_evictions_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Connections are evicted for --max-flows or --memory."}
      - alert: RegcamReloadFailed
        expr: increase(regcam_reload_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "New rules did not load, and the old ones still run."}
