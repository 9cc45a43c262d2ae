# For `promtool test rules`. In each case instance "bad" must fire, and "good" must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="duobft",instance="bad"}', values: 0x30}
      - {series: 'up{job="duobft",instance="good"}', values: 1x12 0 1x17}
    alert_rule_test:
      - alertname: DuoBFTTargetDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: Prometheus cannot scrape this process. Read its log, and start it.
  - interval: 1m
    input_series:
      - {series: 'duobft_peers_up{job="duobft",instance="bad"}', values: 1x30}
      - {series: 'duobft_replicas{job="duobft",instance="bad"}', values: 4x30}
      - {series: 'duobft_faults_tolerated{job="duobft",instance="bad"}', values: 1x30}
      - {series: 'duobft_peers_up{job="duobft",instance="good"}', values: 2x30}
      - {series: 'duobft_replicas{job="duobft",instance="good"}', values: 4x30}
      - {series: 'duobft_faults_tolerated{job="duobft",instance="good"}', values: 1x30}
    alert_rule_test:
      - alertname: DuoBFTNoQuorum
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: This replica hears too few peers for a quorum. Run duobft status. If other replicas say the same, nothing becomes final.
  - interval: 1m
    input_series:
      - {series: 'duobft_peer_up{job="duobft",instance="bad"}', values: 0x30}
      - {series: 'duobft_peer_up{job="duobft",instance="good"}', values: 1x12 0x2 1x15}
    alert_rule_test:
      - alertname: DuoBFTPeerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: This replica does not hear one of its peers. Check the peer that the label names, and the network to it.
  - interval: 1m
    input_series:
      - {series: 'duobft_ready{job="duobft",instance="bad"}', values: 0x30}
      - {series: 'duobft_member{job="duobft",instance="bad"}', values: 1x30}
      - {series: 'duobft_ready{job="duobft",instance="good"}', values: 0x30}
      - {series: 'duobft_member{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: This member is of no use to the cluster. Its /readyz gives the reason.
  - interval: 1m
    input_series:
      - {series: 'duobft_stall_seconds{job="duobft",instance="bad"}', values: 0x13 30 90}
      - {series: 'duobft_stall_seconds{job="duobft",instance="good"}', values: 2x30}
    alert_rule_test:
      - alertname: DuoBFTStalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: This replica's loop or disk is stuck. Check the disk and the application.
  - interval: 1m
    input_series:
      - {series: 'duobft_commands_waiting{job="duobft",instance="bad"}', values: 3x30}
      - {series: 'duobft_final_height{job="duobft",instance="bad"}', values: 9x30}
      - {series: 'duobft_commands_waiting{job="duobft",instance="good"}', values: 3x30}
      - {series: 'duobft_final_height{job="duobft",instance="good"}', values: 9+1x30}
    alert_rule_test:
      - alertname: DuoBFTNoProgress
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: Commands wait here, and nothing becomes final. Run duobft status.
  - interval: 1m
    input_series:
      - {series: 'duobft_lag_blocks{job="duobft",instance="bad"}', values: 5000x30}
      - {series: 'duobft_lag_blocks{job="duobft",instance="good"}', values: 40x30}
    alert_rule_test:
      - alertname: DuoBFTBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: This replica stays far behind its peers. Check its disk and network.
  - interval: 1m
    input_series:
      - {series: 'duobft_view_changes_total{job="duobft",instance="bad"}', values: 0+1x30}
      - {series: 'duobft_view{job="duobft",instance="bad",chain="0"}', values: 0+1x30}
      - {series: 'duobft_view_changes_total{job="duobft",instance="good"}', values: 0x7 4x22}
      - {series: 'duobft_view{job="duobft",instance="good",chain="0"}', values: 1x30}
      - {series: 'duobft_view{job="duobft",instance="good",chain="1"}', values: 1x30}
    alert_rule_test:
      - alertname: DuoBFTFrequentViewChanges
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: Primaries are replaced again and again. Check disks and network, or raise view_timeout.
  - interval: 1m
    input_series:
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="bad",le="1"}', values: 0+900x30}
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="bad",le="2.5"}', values: 0+1000x30}
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="bad",le="+Inf"}', values: 0+1000x30}
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="good",le="1"}', values: 0+995x30}
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="good",le="2.5"}', values: 0+1000x30}
      - {series: 'duobft_commit_duration_seconds_bucket{job="duobft",instance="good",le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - alertname: DuoBFTSlowCommits
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: More than one block in a hundred takes over a second to commit. Compare the fsync and USIG times, and check the network.
  - interval: 1m
    input_series:
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="bad",le="0.25"}', values: 0+900x30}
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="bad",le="0.5"}', values: 0+1000x30}
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="bad",le="+Inf"}', values: 0+1000x30}
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="good",le="0.25"}', values: 0+995x30}
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="good",le="0.5"}', values: 0+1000x30}
      - {series: 'duobft_fsync_duration_seconds_bucket{job="duobft",instance="good",le="+Inf"}', values: 0+1000x30}
    alert_rule_test:
      - alertname: DuoBFTSlowDisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: More than one sync in a hundred takes over 250 ms. Give the replica a faster disk, or one of its own.
  - interval: 1m
    input_series:
      - {series: 'duobft_requests_refused_total{job="duobft",instance="bad"}', values: 0+9x30}
      - {series: 'duobft_requests_refused_total{job="duobft",instance="good"}', values: 0x9 50x20}
    alert_rule_test:
      - alertname: DuoBFTOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: This replica keeps refusing requests for lack of room. Clients retry by themselves. Find the one that sends most.
  - interval: 1m
    input_series:
      - {series: 'duobft_usig_down{job="duobft",instance="bad"}', values: 0x30}
      - {series: 'duobft_usig_lost{job="duobft",instance="bad"}', values: 1x30}
      - {series: 'duobft_usig_down{job="duobft",instance="good"}', values: 0x13 1 0x15}
      - {series: 'duobft_usig_lost{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTUSIGUnavailable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: warning}
            exp_annotations:
              summary: This replica's USIG is down or lost, which uses up one of the f faults. Start duobft-usig, or rotate the key.
  - interval: 1m
    input_series:
      - {series: 'duobft_usig_alarm{job="duobft",instance="bad"}', values: 0x14 1}
      - {series: 'duobft_usig_alarm{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTUSIGBroken
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: A USIG is broken, so hybrid commits cannot be trusted. Run duobft status, and replace the replica that it accuses.
  - interval: 1m
    input_series:
      - {series: 'duobft_hybrid_commits_undone_total{job="duobft",instance="bad"}', values: 0x9 1x20}
      - {series: 'duobft_hybrid_commits_undone_total{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTHybridCommitUndone
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: A hybrid commit was undone. Check what was done on hybrid answers. The log has the height.
  - interval: 1m
    input_series:
      - {series: 'duobft_divergences_total{job="duobft",instance="bad"}', values: 0x9 1x20}
      - {series: 'duobft_repairing{job="duobft",instance="bad"}', values: 0x30}
      - {series: 'duobft_divergences_total{job="duobft",instance="good"}', values: 0x30}
      - {series: 'duobft_repairing{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTStateDiverged
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: This replica's state differed from the quorum's. It repairs itself. Check that the application is deterministic, and the disk and memory.
  - interval: 1m
    input_series:
      - {series: 'duobft_peers_differing{job="duobft",instance="bad"}', values: 2x30}
      - {series: 'duobft_faults_tolerated{job="duobft",instance="bad"}', values: 1x30}
      - {series: 'duobft_peers_differing{job="duobft",instance="good"}', values: 1x30}
      - {series: 'duobft_faults_tolerated{job="duobft",instance="good"}', values: 1x30}
    alert_rule_test:
      - alertname: DuoBFTStatesDisagree
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: This replica's state differs from that of more than f peers. Run duobft status, and check that all replicas run the same deterministic application.
  - interval: 1m
    input_series:
      - {series: 'duobft_migration_failed{job="duobft",instance="bad"}', values: 0x10 1x20}
      - {series: 'duobft_migration_failed{job="duobft",instance="good"}', values: 0x30}
    alert_rule_test:
      - alertname: DuoBFTMigrationFailed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: critical}
            exp_annotations:
              summary: An error has stopped a migration. Run duobft status to see it, mend it in a later version of the application, and upgrade to that.
  - interval: 1m
    input_series:
      - {series: 'duobft_program_engine_version{job="duobft",instance="bad"}', values: 2x1510}
      - {series: 'duobft_rules_engine_version{job="duobft",instance="bad"}', values: 2x1510}
      - {series: 'duobft_program_application_version{job="duobft",instance="bad"}', values: 3x1510}
      - {series: 'duobft_rules_application_version{job="duobft",instance="bad"}', values: 2x1510}
      - {series: 'duobft_program_engine_version{job="duobft",instance="good"}', values: 2x1510}
      - {series: 'duobft_rules_engine_version{job="duobft",instance="good"}', values: 1x60 2x1450}
      - {series: 'duobft_program_application_version{job="duobft",instance="good"}', values: 3x1510}
      - {series: 'duobft_rules_application_version{job="duobft",instance="good"}', values: 2x60 3x1450}
    alert_rule_test:
      - alertname: DuoBFTUpgradePending
        eval_time: 25h
        exp_alerts:
          - exp_labels: {job: duobft, instance: bad, severity: info}
            exp_annotations:
              summary: This replica has had newer rules than those in force for a day. Once the other parties have them too, run duobft upgrade.
