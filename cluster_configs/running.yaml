# A scheduler that is running already, and is left running. The keys are the arguments of distributed.Client.
Client:
  address: tcp://127.0.0.1:8786       # or tls://..., with the section below
  # scheduler_file: scheduler.json    # in place of an address
  # security:
  #   tls_ca_file: ~/.config/dask/tls/cert.pem
  #   tls_client_cert: ~/.config/dask/tls/cert.pem
  #   tls_client_key: ~/.config/dask/tls/key.pem
