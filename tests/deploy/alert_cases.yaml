rule_files: [../../deploy/prometheus/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'twinloop_prediction_error_ratio{fleet="a",kpi="delivery",model="calibrated"}', values: 0.01x10 0.08x30}
      - {series: 'twinloop_prediction_error_ratio{fleet="a",kpi="delivery",model="uncalibrated"}', values: 0.2x40}
      - {series: 'twinloop_last_window_timestamp_seconds{fleet="a"}', values: 0+60x10 600x30}
      - {series: 'twinloop_window_duration_seconds{fleet="a"}', values: 60x40}
      - {series: 'twinloop_lag_records{role="device"}', values: 0x10 20000+1000x30}
      - {series: 'twinloop_lag_records{role="sink"}', values: 90000-1000x40}
      - {series: 'twinloop_rollouts_total{fleet="a",outcome="rolled_back"}', values: 0x20 1x20}
      - {series: 'twinloop_role_ready{role="bridge"}', values: 1x20 0x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: TwinloopFidelityLost}
      - {eval_time: 10m, alertname: TwinloopFleetSilent}
      - {eval_time: 10m, alertname: TwinloopLagGrowing}
      - {eval_time: 10m, alertname: TwinloopRolledBack}
      - {eval_time: 10m, alertname: TwinloopRoleDown}
      - eval_time: 30m
        alertname: TwinloopFidelityLost
        exp_alerts:
          - exp_labels: {severity: warning, fleet: a, kpi: delivery, model: calibrated}
            exp_annotations: {summary: The twin of a predicts delivery badly.}
      - eval_time: 30m
        alertname: TwinloopFleetSilent
        exp_alerts:
          - exp_labels: {severity: critical, fleet: a}
            exp_annotations: {summary: Telemetry from a has stopped.}
      - eval_time: 30m
        alertname: TwinloopLagGrowing
        exp_alerts:
          - exp_labels: {severity: warning, role: device}
            exp_annotations: {summary: The device role is not catching up.}
      - eval_time: 30m
        alertname: TwinloopRolledBack
        exp_alerts:
          - exp_labels: {severity: warning, fleet: a, outcome: rolled_back}
            exp_annotations: {summary: A change to a was rolled back.}
      - eval_time: 30m
        alertname: TwinloopRoleDown
        exp_alerts:
          - exp_labels: {severity: critical, role: bridge}
            exp_annotations: {summary: The bridge role cannot do its work; /readyz says why.}
  - interval: 1m
    input_series:
      - {series: 'twinloop_role_ready{role="controller",instance="a"}', values: 1x10 stale}
      - {series: 'twinloop_role_ready{role="device",instance="b"}', values: 1x10 stale}
      - {series: 'twinloop_role_ready{role="device",instance="c"}', values: 1x30}
      - {series: 'up{job="twinloop",instance="a"}', values: 1x10 0x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: TwinloopRoleGone}
      - {eval_time: 10m, alertname: TwinloopProcessDown}
      - eval_time: 15m
        alertname: TwinloopRoleGone
        exp_alerts:
          - exp_labels: {severity: critical, role: controller}
            exp_annotations: {summary: No process has the controller role any more.}
      - eval_time: 15m
        alertname: TwinloopProcessDown
        exp_alerts:
          - exp_labels: {severity: critical, job: twinloop, instance: a}
            exp_annotations: {summary: The process at a does not answer.}
  - interval: 1m
    input_series:
      - {series: 'twinloop_warnings{fleet="a",code="relay_failing"}', values: 0x5 1x3 0x5 1x20}
      - {series: 'twinloop_warnings{fleet="a",code="relay_lossy"}', values: 1x40}
    alert_rule_test:
      - {eval_time: 20m, alertname: TwinloopRelayFailing}
      - eval_time: 30m
        alertname: TwinloopRelayFailing
        exp_alerts:
          - exp_labels: {severity: warning, fleet: a, code: relay_failing}
            exp_annotations: {summary: A relay of a is failing; the fleet's warnings name it.}
