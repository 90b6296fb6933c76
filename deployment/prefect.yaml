# An annual run on a process worker. Register it with:
#   CASEMIX_STUDY=/data/study.toml CASEMIX_OUT=/results prefect deploy --all --prefect-file prefect.yaml
# Both paths are the worker's, and absolute. The study's [schedule] turns the scheduled time into a period.
name: casemix

# The worker has casemix installed, so there is no code to fetch.
pull: []

deployments:
  - name: annual
    description: Compare providers on the last complete year.
    entrypoint: casemix.flows.study.run_scheduled
    parameters:
      study: "{{ $CASEMIX_STUDY }}"
      out: "{{ $CASEMIX_OUT }}"
    schedules:
      - cron: "0 6 1 7 *"
        timezone: UTC
    # A year's trend needs the year before.
    concurrency_limit: 1
    work_pool:
      name: casemix
      job_variables:
        env:
          DO_NOT_TRACK: "1"
          PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY: "false"
          PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS: "false"
