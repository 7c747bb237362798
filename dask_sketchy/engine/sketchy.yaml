sketchy:
  # What one process may use, such as 2GB. null: what the machine, or the smallest worker, has.
  memory: null
  # The most decoded data that one task reads.
  task-size: 512MiB
