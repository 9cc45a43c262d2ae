# Alerts for DuoBFT. Each rests on one replica's own metrics, so a party can use
# them while it scrapes only its own. See docs/monitoring.md.
groups:
  - name: duobft
    rules:
      - alert: DuoBFTTargetDown
        expr: up{job=~".*duobft.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Prometheus cannot scrape this process. Read its log, and start it.
      - alert: DuoBFTNoQuorum
        expr: duobft_peers_up + 1 < duobft_replicas - duobft_faults_tolerated
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: This replica hears too few peers for a quorum. Run duobft status. If other replicas say the same, nothing becomes final.
      - alert: DuoBFTPeerDown
        expr: duobft_peer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This replica does not hear one of its peers. Check the peer that the label names, and the network to it.
      - alert: DuoBFTNotReady
        expr: duobft_ready == 0 and duobft_member == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: This member is of no use to the cluster. Its /readyz gives the reason.
      - alert: DuoBFTStalled
        expr: duobft_stall_seconds > 10
        labels: {severity: critical}
        annotations:
          summary: This replica's loop or disk is stuck. Check the disk and the application.
      - alert: DuoBFTNoProgress
        expr: min_over_time(duobft_commands_waiting[2m]) > 0 and changes(duobft_final_height[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Commands wait here, and nothing becomes final. Run duobft status.
      - alert: DuoBFTBehind
        expr: duobft_lag_blocks >= 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This replica stays far behind its peers. Check its disk and network.
      - alert: DuoBFTFrequentViewChanges
        expr: increase(duobft_view_changes_total[15m]) > 3 * count without (chain) (duobft_view)
        labels: {severity: warning}
        annotations:
          summary: Primaries are replaced again and again. Check disks and network, or raise view_timeout.
      - alert: DuoBFTSlowCommits
        expr: histogram_quantile(0.99, rate(duobft_commit_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than one block in a hundred takes over a second to commit. Compare the fsync and USIG times, and check the network.
      - alert: DuoBFTSlowDisk
        expr: histogram_quantile(0.99, rate(duobft_fsync_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than one sync in a hundred takes over 250 ms. Give the replica a faster disk, or one of its own.
      - alert: DuoBFTOverloaded
        expr: rate(duobft_requests_refused_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: This replica keeps refusing requests for lack of room. Clients retry by themselves. Find the one that sends most.
      - alert: DuoBFTUSIGUnavailable
        expr: duobft_usig_down + duobft_usig_lost > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: This replica's USIG is down or lost, which uses up one of the f faults. Start duobft-usig, or rotate the key.
      - alert: DuoBFTUSIGBroken
        expr: duobft_usig_alarm == 1
        labels: {severity: critical}
        annotations:
          summary: A USIG is broken, so hybrid commits cannot be trusted. Run duobft status, and replace the replica that it accuses.
      - alert: DuoBFTHybridCommitUndone
        expr: increase(duobft_hybrid_commits_undone_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: A hybrid commit was undone. Check what was done on hybrid answers. The log has the height.
      - alert: DuoBFTStateDiverged
        expr: increase(duobft_divergences_total[1h]) > 0 or duobft_repairing == 1
        labels: {severity: critical}
        annotations:
          summary: This replica's state differed from the quorum's. It repairs itself. Check that the application is deterministic, and the disk and memory.
      - alert: DuoBFTStatesDisagree
        expr: duobft_peers_differing > duobft_faults_tolerated
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: This replica's state differs from that of more than f peers. Run duobft status, and check that all replicas run the same deterministic application.
      - alert: DuoBFTMigrationFailed
        expr: duobft_migration_failed == 1
        labels: {severity: critical}
        annotations:
          summary: An error has stopped a migration. Run duobft status to see it, mend it in a later version of the application, and upgrade to that.
      - alert: DuoBFTUpgradePending
        expr: duobft_program_engine_version > duobft_rules_engine_version or duobft_program_application_version > duobft_rules_application_version
        for: 1d
        labels: {severity: info}
        annotations:
          summary: This replica has had newer rules than those in force for a day. Once the other parties have them too, run duobft upgrade.
