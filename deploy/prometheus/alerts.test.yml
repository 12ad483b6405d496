# Run with: promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 10m

tests:
  - name: a good night raises nothing
    interval: 5m
    input_series:
      - { series: 'up{job="fdist"}', values: 1x200 }
      - { series: 'fdist_last_job_state{state="done"}', values: 1x200 }
      - { series: 'fdist_last_job_state{state="halted"}', values: 0x200 }
      - { series: 'fdist_last_job_peers{state="delivered"}', values: 95x200 }
      - { series: 'fdist_last_job_peers{state="missing"}', values: 5x200 }
      - { series: 'fdist_last_job_peers{state="failed"}', values: 0x200 }
      - { series: fdist_last_job_failed_installs, values: 0x200 }
      - { series: 'fdist_release_copies{state="current"}', values: 95x200 }
      - { series: 'fdist_release_copies{state="install-failed"}', values: 0x200 }
      - { series: fdist_database_unwritable, values: 0x200 }
      - { series: fdist_running_job_progress_ratio, values: 0+0.005x200 }
      - { series: 'fdist_last_job_energy_joules{figure="predicted"}', values: 100x200 }
      - { series: 'fdist_last_job_energy_joules{figure="reported"}', values: 110x200 }
      - { series: 'fdist_peer_problems{problem="cloned"}', values: 0x200 }
      - { series: fdist_patch_behind_seconds, values: 86400x200 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 13h, exp_samples: [] }

  - name: a bad night raises every alert
    interval: 5m
    input_series:
      - { series: 'up{job="fdist"}', values: 0x200 }
      - { series: 'fdist_last_job_state{state="halted"}', values: 1x200 }
      - { series: 'fdist_last_job_peers{state="delivered"}', values: 70x200 }
      - { series: 'fdist_last_job_peers{state="missing"}', values: 20x200 }
      - { series: 'fdist_last_job_peers{state="failed"}', values: 10x200 }
      - { series: fdist_last_job_failed_installs, values: 2x200 }
      - { series: 'fdist_release_copies{state="install-failed"}', values: 2x200 }
      - { series: fdist_database_unwritable, values: 1x200 }
      - { series: fdist_night_end_failed, values: 1x200 }
      - { series: fdist_running_job_progress_ratio, values: 0.5x200 }
      - { series: 'fdist_last_job_energy_joules{figure="predicted"}', values: 100x200 }
      - { series: 'fdist_last_job_energy_joules{figure="reported"}', values: 160x200 }
      - { series: 'fdist_peer_problems{problem="cloned"}', values: 1x200 }
      - { series: fdist_patch_behind_seconds, values: 777600x200 }
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 13h
        exp_samples: [{ labels: "{}", value: 12 }]
