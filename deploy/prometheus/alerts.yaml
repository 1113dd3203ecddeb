groups:
  - name: twinloop
    rules:
      - alert: TwinloopFidelityLost
        expr: |
          twinloop_prediction_error_ratio{model="calibrated", kpi="delivery"} > 0.05
          or twinloop_prediction_error_ratio{model="calibrated", kpi="power"} > 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The twin of {{ $labels.fleet }} predicts {{ $labels.kpi }} badly."
      - alert: TwinloopFleetSilent
        expr: |
          time() - twinloop_last_window_timestamp_seconds
            > clamp_min(4 * twinloop_window_duration_seconds, 120)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Telemetry from {{ $labels.fleet }} has stopped."
      - alert: TwinloopLagGrowing
        expr: twinloop_lag_records > 10000 and deriv(twinloop_lag_records[5m]) >= 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} role is not catching up."
      - alert: TwinloopRolledBack
        expr: increase(twinloop_rollouts_total{outcome="rolled_back"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A change to {{ $labels.fleet }} was rolled back."
      - alert: TwinloopRelayFailing
        expr: twinloop_warnings{code="relay_failing"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A relay of {{ $labels.fleet }} is failing; the fleet's warnings name it."
      - alert: TwinloopRoleDown
        expr: twinloop_role_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} role cannot do its work; /readyz says why."
      # A process that has died reports nothing, and may vanish from DNS, so this looks back.
      - alert: TwinloopRoleGone
        expr: |
          max by (role) (max_over_time(twinloop_role_ready[1d]))
            unless max by (role) (twinloop_role_ready)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No process has the {{ $labels.role }} role any more."
      - alert: TwinloopProcessDown
        expr: up{job="twinloop"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The process at {{ $labels.instance }} does not answer."
