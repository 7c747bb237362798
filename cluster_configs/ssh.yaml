# Machines that you can reach by SSH without a password. Each needs dask-sketchy, and the data at the same path.
# The keys are the arguments of distributed.SSHCluster. As it stands, everything runs on this machine.
SSHCluster:
  hosts:                  # the scheduler's host, then the workers'
    - 127.0.0.1
    - 127.0.0.1
  # remote_python: /opt/venv/bin/python   # by default, the path of this Python
  connect_options:
    port: 22
    # username: me
    # client_keys: [~/.ssh/id_ed25519]
  scheduler_options:
    # With several machines, give the first host's address on their private network. Whoever can reach it can run
    # code as you, unless you add a security section like that of tls.yaml.
    host: 127.0.0.1
    port: 0               # any that is free
    dashboard_address: 127.0.0.1:8787
    # idle_timeout: 1h    # ends the cluster if this process is killed before it can
  worker_options:
    n_workers: 2          # on each host
    nthreads: 1
    memory_limit: 4GB     # for each worker
