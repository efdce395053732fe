groups:
  - name: unilrc
    rules:
      - alert: UnilrcDataUnavailable
        expr: max by (pool) (unilrc_pool_health{health="Unavailable"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'Some data of pool {{ $labels.pool }} cannot be read.'
          runbook: docs/runbook.md#unilrcdataunavailable
      - alert: UnilrcPoolNotReady
        expr: max by (pool) (unilrc_pool_condition{condition="Ready"}) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Pool {{ $labels.pool }} is not Ready.'
          runbook: docs/runbook.md#unilrcpoolnotready
      - alert: UnilrcNoMargin
        expr: max by (pool) (unilrc_pool_survives_nodes) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: 'Pool {{ $labels.pool }} may lose data if one more node fails.'
          runbook: docs/runbook.md#unilrcnomargin
      - alert: UnilrcPoolDegraded
        expr: max by (pool) (unilrc_pool_missing_blocks) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'Pool {{ $labels.pool }} lacks {{ $value }} blocks.'
          runbook: docs/runbook.md#unilrcpooldegraded
      - alert: UnilrcJournalDegraded
        expr: max by (pool) (unilrc_pool_missing_journal_copies) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'The journals of pool {{ $labels.pool }} lack {{ $value }} members.'
          runbook: docs/runbook.md#unilrcjournaldegraded
      - alert: UnilrcSlow
        expr: max by (pool, node, disk) (unilrc_pool_slow) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ if $labels.disk }}Disk {{ $labels.disk }} of {{ end }}{{ $labels.node }} is far slower than its peers.'
          runbook: docs/runbook.md#unilrcslow
      - alert: UnilrcRepairStuck
        expr: max by (pool) (unilrc_pool_rebuild_stuck_blocks) > 0 unless max by (pool) (unilrc_pool_paused) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} blocks of pool {{ $labels.pool }} cannot be rebuilt.'
          runbook: docs/runbook.md#unilrcrepairstuck
      - alert: UnilrcPoolNearlyFull
        expr: max by (pool) (unilrc_pool_free_bytes / unilrc_pool_capacity_bytes) < 0.15
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Pool {{ $labels.pool }} has {{ $value | humanizePercentage }} free.'
          runbook: docs/runbook.md#unilrcpoolnearlyfull
      - alert: UnilrcDiskFaulty
        expr: max by (node, disk, reason) (unilrc_disk_fault) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Disk {{ $labels.disk }} of {{ $labels.node }} is {{ $labels.reason | toLower }}.'
          runbook: docs/runbook.md#unilrcdiskfaulty
      - alert: UnilrcScrubFoundDamage
        expr: sum by (pool) (increase(unilrc_scrub_damaged_blocks_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: 'A scrub of pool {{ $labels.pool }} found damaged blocks.'
          runbook: docs/runbook.md#unilrcscrubfounddamage
      - alert: UnilrcStripeInconsistent
        expr: max by (pool) (unilrc_pool_scrub_inconsistent_stripes) > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ $value }} stripes of pool {{ $labels.pool }} break their code.'
          runbook: docs/runbook.md#unilrcstripeinconsistent
      - alert: UnilrcScrubOverdue
        expr: max by (pool) (time() - unilrc_pool_scrub_finished_timestamp_seconds) > 2 * max by (pool) (unilrc_pool_scrub_interval_seconds > 0)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: 'Pool {{ $labels.pool }} has missed a scrub.'
          runbook: docs/runbook.md#unilrcscruboverdue
      - alert: UnilrcDrainHeld
        expr: max by (pool) (unilrc_pool_held_drains) > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: 'Pool {{ $labels.pool }} is holding a drain.'
          runbook: docs/runbook.md#unilrcdrainheld
      - alert: UnilrcPoolPaused
        expr: max by (pool) (unilrc_pool_paused) == 1
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: 'Pool {{ $labels.pool }} is paused, and replaces no lost node.'
          runbook: docs/runbook.md#unilrcpoolpaused
      - alert: UnilrcSlowFlushes
        expr: histogram_quantile(0.99, sum by (volume, le) (rate(unilrc_volume_operation_duration_seconds_bucket{operation="flush"}[5m]))) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Flushes of volume {{ $labels.volume }} take over a second.'
          runbook: docs/runbook.md#unilrcslowflushes
      - alert: UnilrcClockWrong
        expr: max by (role, name) (abs(unilrc_clock_offset_seconds)) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 'The clock of {{ $labels.role }} {{ $labels.name }} is off by {{ $value | humanizeDuration }}.'
          runbook: docs/runbook.md#unilrcclockwrong
      - alert: UnilrcNoController
        expr: absent(unilrc_controller_leader == 1)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: 'No unilrc controller is leading, or none is scraped.'
          runbook: docs/runbook.md#unilrcnocontroller
