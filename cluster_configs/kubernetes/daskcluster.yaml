# A cluster for the Dask Kubernetes operator. Set the image (see Dockerfile) and the volume claim, then:
#
#   kubectl apply -f daskcluster.yaml
#   kubectl port-forward service/sketchy-scheduler 8786 8787
#   dask-sketchy submit /data/big.zarr --rank 25 --out /data/big-svd.zarr --scheduler tcp://127.0.0.1:8786
#
# The scheduler listens on the pod network, so any pod that can reach the service can run code here.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: sketchy
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: REGISTRY/dask-sketchy
          args: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 4Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: sketchy
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: REGISTRY/dask-sketchy
          # The operator sets DASK_WORKER_NAME, and DASK_SCHEDULER_ADDRESS, which `dask worker` reads.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "2", --memory-limit, 7GiB]
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data   # for data, results and checkpoints; it must allow ReadWriteMany
          persistentVolumeClaim: {claimName: sketchy-data}
