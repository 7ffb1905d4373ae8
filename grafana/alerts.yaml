# A region's series moves to another instance at a takeover. So every rule drops `instance`, looks back two
# minutes to bridge the gap, and takes a counter's growth as its last value less its least, not by increase().
groups:
  - name: pdma
    rules:
      - alert: PdmaClockStalled
        expr: |
          max by (region) (pdma_clock_stall_seconds{job="pdma"} - 3 * pdma_interval_seconds{job="pdma"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Region {{ $labels.region }} has run no tick for more than three intervals.
          runbook: docs/monitoring.md#pdmaclockstalled

      - alert: PdmaClockLag
        expr: |
          max by (region) (
            (pdma_clock_lag_seconds{job="pdma"} - 3 * pdma_interval_seconds{job="pdma"})
            and pdma_feed_live{job="pdma"} == 1
          ) > 30
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Region {{ $labels.region }} is more than three intervals behind its live feed.
          runbook: docs/monitoring.md#pdmaclocklag

      - alert: PdmaPositionsSilent
        expr: |
          max by (region) (pdma_position_silence_seconds{job="pdma"} - 3 * pdma_interval_seconds{job="pdma"}) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Region {{ $labels.region }} has had no position for more than three intervals.
          runbook: docs/monitoring.md#pdmapositionssilent

      - alert: PdmaReleasesHeld
        expr: |
          max by (region) (last_over_time(pdma_held_releases{job="pdma"}[2m])) > 0
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, {{ $value }} releases wait because most devices fell silent at once.
          runbook: docs/monitoring.md#pdmareleasesheld

      - alert: PdmaDrainBlocked
        expr: |
          max by (region) (last_over_time(pdma_drain_blocking_services{job="pdma"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, a drain waits for {{ $value }} pinned services.
          runbook: docs/monitoring.md#pdmadrainblocked

      - alert: PdmaMeasurementsStale
        expr: |
          max by (region, input) (last_over_time(pdma_stale_measurements{job="pdma"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, measurements on {{ $labels.input }} are stale or missing.
          runbook: docs/monitoring.md#pdmameasurementsstale

      - alert: PdmaRoutesUnwritten
        expr: |
          sum(pdma_unwritten_routes{job="pdma"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Routes are not being written, so clients may go to the wrong server.
          runbook: docs/monitoring.md#pdmaroutesunwritten

      - alert: PdmaRegionWithoutOwner
        expr: |
          (max(pdma_configured_regions{job="pdma"}) or vector(1))
          - (count(count by (region) (pdma_region_owned{job="pdma"})) or vector(0)) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: At least {{ $value }} of the regions had no owner for two minutes.
          runbook: docs/monitoring.md#pdmaregionwithoutowner

      - alert: PdmaLateUsers
        expr: |
          max by (region) (last_over_time(pdma_late_users{job="pdma"}[2m]))
          / max by (region) (last_over_time(pdma_judged_users{job="pdma"}[2m])) > 0.25
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, {{ $value | humanizePercentage }} of the users are late.
          runbook: docs/monitoring.md#pdmalateusers

      - alert: PdmaLastingOverload
        expr: |
          max by (region) (last_over_time(pdma_overloaded_servers{job="pdma"}[2m])) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Region {{ $labels.region }} has had overloaded servers for 30 minutes, now {{ $value }}.
          runbook: docs/monitoring.md#pdmalastingoverload

      - alert: PdmaUnservedUsers
        expr: |
          max by (region) (last_over_time(pdma_unserved_users{job="pdma"}[2m]))
          / (
            max by (region) (last_over_time(pdma_unserved_users{job="pdma"}[2m]))
            + max by (region) (last_over_time(pdma_served_users{job="pdma"}[2m]))
          ) > 0.05
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: In region {{ $labels.region }}, {{ $value | humanizePercentage }} of the covered users have no service.
          runbook: docs/monitoring.md#pdmaunservedusers

      - alert: PdmaMovesFailing
        expr: |
          (
            max by (region) (last_over_time(pdma_failed_moves_total{job="pdma"}[2m]))
            - min by (region) (min_over_time(pdma_failed_moves_total{job="pdma"}[10m]))
            + max by (region) (last_over_time(pdma_timed_out_moves_total{job="pdma"}[2m]))
            - min by (region) (min_over_time(pdma_timed_out_moves_total{job="pdma"}[10m]))
          )
          / clamp_min(sum by (region) (
            max by (region, action) (last_over_time(pdma_commands_total{job="pdma", action=~"place|migrate"}[2m]))
            - min by (region, action) (min_over_time(pdma_commands_total{job="pdma", action=~"place|migrate"}[10m]))
          ), 1) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, {{ $value | humanizePercentage }} of the moves fail or time out.
          runbook: docs/monitoring.md#pdmamovesfailing

      # Input is counted where it is read, which says nothing of its users' regions.
      - alert: PdmaInputRejected
        expr: |
          sum by (reason) (
            max by (region, reason) (last_over_time(pdma_rejected_events_total{job="pdma"}[2m]))
            - min by (region, reason) (min_over_time(pdma_rejected_events_total{job="pdma"}[10m]))
          )
          > 0.01 * scalar(sum(
            max by (region, input) (last_over_time(pdma_events_total{job="pdma"}[2m]))
            - min by (region, input) (min_over_time(pdma_events_total{job="pdma"}[10m]))
          ))
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: More than one input for each 100 accepted is rejected as {{ $labels.reason }}.
          runbook: docs/monitoring.md#pdmainputrejected

      - alert: PdmaFewUsersUnserved
        expr: |
          max by (region) (last_over_time(pdma_problem{job="pdma", kind="few_unserved"}[2m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, a few covered users have no service.
          runbook: docs/monitoring.md#pdmafewusersunserved

      - alert: PdmaServersDown
        expr: |
          max by (region) (last_over_time(pdma_problem{job="pdma", kind="servers_down"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Region {{ $labels.region }} has servers that are reported down.
          runbook: docs/monitoring.md#pdmaserversdown

      - alert: PdmaFailoverWaits
        expr: |
          max(last_over_time(pdma_problem{job="pdma", kind="failover_waits"}[2m])) > 0
        labels:
          severity: critical
        annotations:
          summary: So many servers are reported down that failover waits.
          runbook: docs/monitoring.md#pdmafailoverwaits

      - alert: PdmaMovesUnanswered
        expr: |
          max by (region) (last_over_time(pdma_problem{job="pdma", kind="moves_unanswered"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, the orchestrator leaves moves unanswered.
          runbook: docs/monitoring.md#pdmamovesunanswered

      - alert: PdmaDrainStuck
        expr: |
          max by (region) (last_over_time(pdma_problem{job="pdma", kind="drain_stuck"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: In region {{ $labels.region }}, a drain cannot finish.
          runbook: docs/monitoring.md#pdmadrainstuck

      - alert: PdmaFrozen
        expr: |
          max(last_over_time(pdma_problem{job="pdma", kind="frozen"}[2m])) > 0
        labels:
          severity: warning
        annotations:
          summary: The scheduler is frozen, and moves no service.
          runbook: docs/monitoring.md#pdmafrozen

      - alert: PdmaShadowMode
        expr: |
          max(last_over_time(pdma_problem{job="pdma", kind="shadow"}[2m])) > 0
        labels:
          severity: info
        annotations:
          summary: The scheduler runs in shadow, and its commands are only advice.
          runbook: docs/monitoring.md#pdmashadowmode

      - alert: PdmaLinksMadeUp
        expr: |
          max(last_over_time(pdma_problem{job="pdma", kind="links_made_up"}[2m])) > 0
        for: 5m
        labels:
          severity: info
        annotations:
          summary: No link has been given, so delays are made up.
          runbook: docs/monitoring.md#pdmalinksmadeup

      # These are the kinds that have no alert of their own. The severity is the problem's.
      - alert: PdmaOtherProblem
        expr: |
          max by (region, kind, severity) (last_over_time(pdma_problem{job="pdma", kind=~"kafka_refuses|worker_waits|unreported|clock_ahead|open_transaction|awaiting_marks|replaying_the_past|outside_zones|needs_lost|misplaced|slow_moves"}[2m])) > 0
        for: 10m
        annotations:
          summary: A problem of the kind {{ $labels.kind }} has lasted for ten minutes.
          runbook: docs/monitoring.md#pdmaotherproblem
