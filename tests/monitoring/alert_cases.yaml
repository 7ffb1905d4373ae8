# Samples are a minute apart. Where a series has two instances, b takes the region over from a.
rule_files:
  - ../../grafana/alerts.yaml
tests:
  - name: north stalls, and south has a long interval
    interval: 1m
    input_series:
      - {series: 'pdma_clock_stall_seconds{job="pdma", region="north"}', values: 0+60x10}
      - {series: 'pdma_interval_seconds{job="pdma", region="north"}', values: 60x10}
      - {series: 'pdma_clock_stall_seconds{job="pdma", region="south"}', values: 0+60x10}
      - {series: 'pdma_interval_seconds{job="pdma", region="south"}', values: 600x10}
    alert_rule_test:
      - {eval_time: 3m, alertname: PdmaClockStalled, exp_alerts: []}
      - {eval_time: 5m, alertname: PdmaClockStalled, exp_alerts: []}
      - eval_time: 7m
        alertname: PdmaClockStalled
        exp_alerts:
          - exp_labels: {region: north, severity: critical}
            exp_annotations:
              summary: Region north has run no tick for more than three intervals.
              runbook: docs/monitoring.md#pdmaclockstalled

  - name: a live feed lags, falls silent and holds releases, and a replay of an old trace does not
    interval: 1m
    input_series:
      - {series: 'pdma_interval_seconds{job="pdma", region="live"}', values: 60x10}
      - {series: 'pdma_feed_live{job="pdma", region="live"}', values: 1x10}
      - {series: 'pdma_clock_lag_seconds{job="pdma", region="live"}', values: 5+60x10}
      - {series: 'pdma_position_silence_seconds{job="pdma", region="live"}', values: 0+60x10}
      - {series: 'pdma_held_releases{job="pdma", region="live"}', values: 0x5 26x4}
      - {series: 'pdma_interval_seconds{job="pdma", region="replay"}', values: 60x10}
      - {series: 'pdma_feed_live{job="pdma", region="replay"}', values: 0x10}
      - {series: 'pdma_clock_lag_seconds{job="pdma", region="replay"}', values: 1000000x10}
      - {series: 'pdma_held_releases{job="pdma", region="replay"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 5m, alertname: PdmaClockLag, exp_alerts: []}
      - {eval_time: 5m, alertname: PdmaPositionsSilent, exp_alerts: []}
      - {eval_time: 5m, alertname: PdmaReleasesHeld, exp_alerts: []}
      - eval_time: 7m
        alertname: PdmaClockLag
        exp_alerts:
          - exp_labels: {region: live, severity: critical}
            exp_annotations:
              summary: Region live is more than three intervals behind its live feed.
              runbook: docs/monitoring.md#pdmaclocklag
      - eval_time: 7m
        alertname: PdmaPositionsSilent
        exp_alerts:
          - exp_labels: {region: live, severity: critical}
            exp_annotations:
              summary: Region live has had no position for more than three intervals.
              runbook: docs/monitoring.md#pdmapositionssilent
      - eval_time: 7m
        alertname: PdmaReleasesHeld
        exp_alerts:
          - exp_labels: {region: live, severity: warning}
            exp_annotations:
              summary: In region live, 26 releases wait because most devices fell silent at once.
              runbook: docs/monitoring.md#pdmareleasesheld

  - name: pinned services block a drain in north, and are soon unpinned in south
    interval: 1m
    input_series:
      - {series: 'pdma_drain_blocking_services{job="pdma", region="north"}', values: 2x10}
      - {series: 'pdma_drain_blocking_services{job="pdma", region="south"}', values: 1x2 0x7}
    alert_rule_test:
      - {eval_time: 4m, alertname: PdmaDrainBlocked, exp_alerts: []}
      - eval_time: 6m
        alertname: PdmaDrainBlocked
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, a drain waits for 2 pinned services.
              runbook: docs/monitoring.md#pdmadrainblocked

  - name: pings stop in north, and clients' samples pause in south
    interval: 1m
    input_series:
      - {series: 'pdma_stale_measurements{job="pdma", region="north", input="links"}', values: 3x10}
      - {series: 'pdma_stale_measurements{job="pdma", region="north", input="latencies"}', values: 0x10}
      - {series: 'pdma_stale_measurements{job="pdma", region="south", input="latencies"}', values: 1x2 0x7}
    alert_rule_test:
      - {eval_time: 4m, alertname: PdmaMeasurementsStale, exp_alerts: []}
      - eval_time: 6m
        alertname: PdmaMeasurementsStale
        exp_alerts:
          - exp_labels: {region: north, input: links, severity: warning}
            exp_annotations:
              summary: In region north, measurements on links are stale or missing.
              runbook: docs/monitoring.md#pdmameasurementsstale

  - name: routes that wait for a moment are quiet, and those that go on waiting are not
    interval: 1m
    input_series:
      - {series: 'pdma_unwritten_routes{job="pdma", instance="a"}', values: 0 9 0 4x10}
    alert_rule_test:
      - {eval_time: 7m, alertname: PdmaRoutesUnwritten, exp_alerts: []}
      - eval_time: 9m
        alertname: PdmaRoutesUnwritten
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Routes are not being written, so clients may go to the wrong server.
              runbook: docs/monitoring.md#pdmaroutesunwritten

  - name: a takeover is quiet, and a region left alone is not
    interval: 1m
    input_series:
      - {series: 'pdma_configured_regions{job="pdma", instance="a"}', values: 2x20}
      - {series: 'pdma_region_owned{job="pdma", region="south"}', values: 1x20}
      - {series: 'pdma_region_owned{job="pdma", region="north", instance="a"}', values: 1x3 stale}
      - {series: 'pdma_region_owned{job="pdma", region="north", instance="b"}', values: _x5 1x4 stale}
    alert_rule_test:
      - {eval_time: 4m, alertname: PdmaRegionWithoutOwner, exp_alerts: []}
      - {eval_time: 5m, alertname: PdmaRegionWithoutOwner, exp_alerts: []}
      - {eval_time: 8m, alertname: PdmaRegionWithoutOwner, exp_alerts: []}
      - eval_time: 14m
        alertname: PdmaRegionWithoutOwner
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: At least 1 of the regions had no owner for two minutes.
              runbook: docs/monitoring.md#pdmaregionwithoutowner

  - name: no worker at all
    interval: 1m
    input_series: []
    alert_rule_test:
      - eval_time: 3m
        alertname: PdmaRegionWithoutOwner
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: At least 1 of the regions had no owner for two minutes.
              runbook: docs/monitoring.md#pdmaregionwithoutowner

  - name: north is late across a takeover, and south a little
    interval: 1m
    input_series:
      - {series: 'pdma_late_users{job="pdma", region="north", instance="a"}', values: 40x7 stale}
      - {series: 'pdma_judged_users{job="pdma", region="north", instance="a"}', values: 100x7 stale}
      - {series: 'pdma_late_users{job="pdma", region="north", instance="b"}', values: _x9 40x10}
      - {series: 'pdma_judged_users{job="pdma", region="north", instance="b"}', values: _x9 100x10}
      - {series: 'pdma_late_users{job="pdma", region="south"}', values: 20x20}
      - {series: 'pdma_judged_users{job="pdma", region="south"}', values: 100x20}
    alert_rule_test:
      - {eval_time: 14m, alertname: PdmaLateUsers, exp_alerts: []}
      - eval_time: 16m
        alertname: PdmaLateUsers
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, 40% of the users are late.
              runbook: docs/monitoring.md#pdmalateusers

  - name: north stays overloaded, and south gets relief
    interval: 1m
    input_series:
      - {series: 'pdma_overloaded_servers{job="pdma", region="north"}', values: 2x40}
      - {series: 'pdma_overloaded_servers{job="pdma", region="south"}', values: 3x15 0 3x25}
    alert_rule_test:
      - {eval_time: 29m, alertname: PdmaLastingOverload, exp_alerts: []}
      - eval_time: 35m
        alertname: PdmaLastingOverload
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: Region north has had overloaded servers for 30 minutes, now 2.
              runbook: docs/monitoring.md#pdmalastingoverload

  - name: north serves nobody, and south nearly all
    interval: 1m
    input_series:
      - {series: 'pdma_unserved_users{job="pdma", region="north"}', values: 50x20}
      - {series: 'pdma_served_users{job="pdma", region="north"}', values: 0x20}
      - {series: 'pdma_unserved_users{job="pdma", region="south"}', values: 1x20}
      - {series: 'pdma_served_users{job="pdma", region="south"}', values: 99x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: PdmaUnservedUsers, exp_alerts: []}
      - eval_time: 11m
        alertname: PdmaUnservedUsers
        exp_alerts:
          - exp_labels: {region: north, severity: critical}
            exp_annotations:
              summary: In region north, 100% of the covered users have no service.
              runbook: docs/monitoring.md#pdmaunservedusers

  - name: moves fail in north, and rarely in south
    interval: 1m
    input_series:
      - {series: 'pdma_failed_moves_total{job="pdma", region="north"}', values: 0+10x20}
      - {series: 'pdma_timed_out_moves_total{job="pdma", region="north"}', values: 0+10x20}
      - {series: 'pdma_commands_total{job="pdma", region="north", action="migrate"}', values: 0+60x20}
      - {series: 'pdma_commands_total{job="pdma", region="north", action="place"}', values: 0+40x20}
      - {series: 'pdma_commands_total{job="pdma", region="north", action="release"}', values: 0+500x20}
      - {series: 'pdma_failed_moves_total{job="pdma", region="south"}', values: 0+2x20}
      - {series: 'pdma_timed_out_moves_total{job="pdma", region="south"}', values: 0x20}
      - {series: 'pdma_commands_total{job="pdma", region="south", action="migrate"}', values: 0+100x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: PdmaMovesFailing, exp_alerts: []}
      - eval_time: 15m
        alertname: PdmaMovesFailing
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, 20% of the moves fail or time out.
              runbook: docs/monitoring.md#pdmamovesfailing

  - name: old failures are not new after a takeover
    interval: 1m
    input_series:
      - {series: 'pdma_failed_moves_total{job="pdma", region="north", instance="a"}', values: 900x4 stale}
      - {series: 'pdma_timed_out_moves_total{job="pdma", region="north", instance="a"}', values: 0x4 stale}
      - {series: 'pdma_commands_total{job="pdma", region="north", instance="a", action="migrate"}', values: 1000+10x4 stale}
      - {series: 'pdma_failed_moves_total{job="pdma", region="north", instance="b"}', values: _x5 900x20}
      - {series: 'pdma_timed_out_moves_total{job="pdma", region="north", instance="b"}', values: _x5 0x20}
      - {series: 'pdma_commands_total{job="pdma", region="north", instance="b", action="migrate"}', values: _x5 1050+10x20}
    alert_rule_test:
      - {eval_time: 11m, alertname: PdmaMovesFailing, exp_alerts: []}
      - {eval_time: 15m, alertname: PdmaMovesFailing, exp_alerts: []}
      - {eval_time: 20m, alertname: PdmaMovesFailing, exp_alerts: []}

  - name: many unknown stations, and a little bad JSON
    interval: 1m
    input_series:
      - {series: 'pdma_events_total{job="pdma", region="north", input="positions"}', values: 0+1000x20}
      - {series: 'pdma_rejected_events_total{job="pdma", region="north", reason="unknown_station"}', values: 0+50x20}
      - {series: 'pdma_rejected_events_total{job="pdma", region="north", reason="bad_json"}', values: 0+1x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: PdmaInputRejected, exp_alerts: []}
      - eval_time: 15m
        alertname: PdmaInputRejected
        exp_alerts:
          - exp_labels: {reason: unknown_station, severity: warning}
            exp_annotations:
              summary: More than one input for each 100 accepted is rejected as unknown_station.
              runbook: docs/monitoring.md#pdmainputrejected

  - name: nothing is accepted
    interval: 1m
    input_series:
      - {series: 'pdma_events_total{job="pdma", region="north", input="positions"}', values: 0x20}
      - {series: 'pdma_rejected_events_total{job="pdma", region="north", reason="future"}', values: 0+5x20}
      - {series: 'pdma_rejected_events_total{job="pdma", region="north", reason="empty"}', values: 0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: PdmaInputRejected
        exp_alerts:
          - exp_labels: {reason: future, severity: warning}
            exp_annotations:
              summary: More than one input for each 100 accepted is rejected as future.
              runbook: docs/monitoring.md#pdmainputrejected

  - name: problems begin in north after two minutes, and a worker begins to wait
    interval: 1m
    input_series:
      - {series: 'pdma_problem{job="pdma", region="north", kind="few_unserved"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="servers_down"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="failover_waits"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="moves_unanswered"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="drain_stuck"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="frozen"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="shadow"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", region="north", kind="links_made_up"}', values: 0x2 1x20}
      - {series: 'pdma_problem{job="pdma", kind="worker_waits", severity="warning"}', values: 0x2 1x20}
    alert_rule_test:
      - {eval_time: 2m, alertname: PdmaFewUsersUnserved, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaServersDown, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaFailoverWaits, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaMovesUnanswered, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaDrainStuck, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaFrozen, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaShadowMode, exp_alerts: []}
      - {eval_time: 2m, alertname: PdmaLinksMadeUp, exp_alerts: []}
      - {eval_time: 10m, alertname: PdmaOtherProblem, exp_alerts: []}
      - eval_time: 20m
        alertname: PdmaFewUsersUnserved
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, a few covered users have no service.
              runbook: docs/monitoring.md#pdmafewusersunserved
      - eval_time: 20m
        alertname: PdmaServersDown
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: Region north has servers that are reported down.
              runbook: docs/monitoring.md#pdmaserversdown
      - eval_time: 20m
        alertname: PdmaFailoverWaits
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: So many servers are reported down that failover waits.
              runbook: docs/monitoring.md#pdmafailoverwaits
      - eval_time: 20m
        alertname: PdmaMovesUnanswered
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, the orchestrator leaves moves unanswered.
              runbook: docs/monitoring.md#pdmamovesunanswered
      - eval_time: 20m
        alertname: PdmaDrainStuck
        exp_alerts:
          - exp_labels: {region: north, severity: warning}
            exp_annotations:
              summary: In region north, a drain cannot finish.
              runbook: docs/monitoring.md#pdmadrainstuck
      - eval_time: 20m
        alertname: PdmaFrozen
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The scheduler is frozen, and moves no service.
              runbook: docs/monitoring.md#pdmafrozen
      - eval_time: 20m
        alertname: PdmaShadowMode
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations:
              summary: The scheduler runs in shadow, and its commands are only advice.
              runbook: docs/monitoring.md#pdmashadowmode
      - eval_time: 20m
        alertname: PdmaLinksMadeUp
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations:
              summary: No link has been given, so delays are made up.
              runbook: docs/monitoring.md#pdmalinksmadeup
      - eval_time: 20m
        alertname: PdmaOtherProblem
        exp_alerts:
          - exp_labels: {kind: worker_waits, severity: warning}
            exp_annotations:
              summary: A problem of the kind worker_waits has lasted for ten minutes.
              runbook: docs/monitoring.md#pdmaotherproblem
