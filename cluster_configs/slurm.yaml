# Workers as SLURM jobs, with the scheduler in this process. Run it on a login node, or inside a job.
# The keys are the arguments of dask_jobqueue.SLURMCluster. Lines for the job script to run, such as
# `module load`, go in ~/.config/dask/jobqueue.yaml as job-script-prologue.
SLURMCluster:
  n_workers: 2            # in all; jobs are submitted until there are this many
  cores: 2                # for each job
  processes: 2            # workers for each job
  memory: 4GB             # for each job
  walltime: "01:00:00"
  # queue: normal
  # account: my-project
  log_directory: dask-logs
  # Without an interface everything stays on 127.0.0.1, which suits one node only. Name the network that the nodes
  # share. Whoever can reach it can run code as you, unless you add a security section like that of tls.yaml.
  # interface: ib0
  scheduler_options:
    dashboard_address: 127.0.0.1:8787

sketchy:
  worker-timeout: 30 minutes   # jobs may wait in the queue
