# Worker processes on this machine, reachable from this machine only.
# The keys are the arguments of distributed.LocalCluster.
LocalCluster:
  host: 127.0.0.1
  dashboard_address: 127.0.0.1:8787
  threads_per_worker: 1   # so, by default, one worker for each core
  # n_workers: 4
  # memory_limit: 4GB     # for each worker; by default they share the machine's memory
