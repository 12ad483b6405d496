# Example alerts for a coordinator that Prometheus scrapes as the job "fdist".
# docs/monitoring.md describes the metrics.
groups:
  - name: fdist
    rules:
      - alert: FdistCoordinatorDown
        expr: up{job="fdist"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The coordinator does not answer
          description: No job can start. Read `journalctl -u fdistd-coordinator`.

      - alert: FdistReportNotSent
        expr: fdist_night_end_failed == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The on-night-end program has failed
          description: The status page and the coordinator's journal have its output.

      - alert: FdistDatabaseUnwritable
        expr: fdist_database_unwritable == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The coordinator cannot save its changes
          description: "`/healthz` gives the cause. Check the disk of its state folder for space."

      - alert: FdistJobFailed
        expr: fdist_last_job_state{state=~"failed|halted"} == 1
        labels:
          severity: critical
        annotations:
          summary: "The last job ended as {{ $labels.state }}"
          description: "`fdist report` gives the cause."

      - alert: FdistPeersFailed
        expr: fdist_last_job_peers{state="failed"} > 0
        labels:
          severity: warning
        annotations:
          summary: "Peers that could not take the last release: {{ $value }}"
          description: "`fdist report` names them, each with its cause."

      - alert: FdistInstallsFailed
        expr: fdist_last_job_failed_installs > 0
        labels:
          severity: warning
        annotations:
          summary: "Installs of the last release that failed: {{ $value }}"
          description: "`fdist report` shows their output."

      # The alert above ends with the next job of any name. This one lasts until the install works.
      - alert: FdistInstallsStillFailed
        expr: fdist_release_copies{state="install-failed"} > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "Installs that failed and have not succeeded since: {{ $value }}"
          description: "`fdist releases` names them. Fix the cause and push again."

      # A few laptops are always away, and catch up by themselves.
      - alert: FdistManyPeersMissing
        expr: >-
          fdist_last_job_peers{state="missing"}
          / ignoring(state) sum without(state) (fdist_last_job_peers) > 0.1
        for: 12h
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the peers still lack the last release"
          description: Run `fdist doctor` on one of them to see whether it can be woken.

      - alert: FdistJobStalled
        expr: fdist_running_job_progress_ratio == fdist_running_job_progress_ratio offset 30m
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The running job has not moved for an hour
          description: "`fdist status` says what it waits for."

      - alert: FdistEnergyAbovePlan
        expr: >-
          fdist_last_job_energy_joules{figure="reported"}
          > ignoring(figure) 1.5 * fdist_last_job_energy_joules{figure="predicted"}
        labels:
          severity: info
        annotations:
          summary: The last job cost over half as much again as predicted
          description: "`fdist report` lists its faults, any congestion, and the peers farthest from the plan."

      - alert: FdistPeerProblems
        expr: fdist_peer_problems > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "Peers with the problem {{ $labels.problem }}: {{ $value }}"
          description: "`fdist peers` names them, each with its next step."

      - alert: FdistPatchingBehind
        expr: >-
          fdist_patch_behind_seconds > 7 * 86400 or fdist_patch_upstream_errors > 0
          or fdist_patch_machines{state="failed"} > 0
        for: 6h
        labels:
          severity: warning
        annotations:
          summary: Some machines are not getting their security updates
          description: "`fdist patch status` names them, each with its cause."
