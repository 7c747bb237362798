# Mutual TLS: the scheduler, the workers and the client each prove themselves, and anyone else is turned away.
# The security section has the arguments of distributed.Security, and fits every other file here as it is.
# One self-signed certificate can serve all three roles:
#
#   mkdir -p ~/.config/dask/tls && cd ~/.config/dask/tls
#   openssl req -x509 -newkey rsa:3072 -nodes -days 365 -subj /CN=dask -keyout key.pem -out cert.pem
LocalCluster:
  host: 127.0.0.1
  dashboard_address: 127.0.0.1:8787   # plain HTTP, so keep it on this machine
  threads_per_worker: 1
  security:               # a relative path starts from this file's folder
    tls_ca_file: ~/.config/dask/tls/cert.pem
    tls_scheduler_cert: ~/.config/dask/tls/cert.pem
    tls_scheduler_key: ~/.config/dask/tls/key.pem
    tls_worker_cert: ~/.config/dask/tls/cert.pem
    tls_worker_key: ~/.config/dask/tls/key.pem
    tls_client_cert: ~/.config/dask/tls/cert.pem
    tls_client_key: ~/.config/dask/tls/key.pem
