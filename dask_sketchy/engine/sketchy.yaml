sketchy:
  # What one process may use, such as 2GB. null: what the machine, or the smallest worker, has.
  memory: null
  # The most decoded data that one task reads.
  task-size: 512MiB
  # How often a task tries again when storage fails it.
  retries: 2
  # How long to wait for the scheduler to answer.
  connect-timeout: 10s
  # How long to wait while the cluster has no worker.
  worker-timeout: 60s
