# A daskrestore command on a cluster of the Dask Kubernetes operator: kubectl apply -f daskjob.yaml
# Change the image (twice), the command's paths and, if your pods' network is not eth0, the interface.
# The secret holds the store's settings: AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps AWS_ENDPOINT_URL.
#
# The driver is a batch/v1 Job, which replaces a pod that is lost. The operator's own DaskJob makes one bare
# pod, and ends with it. All state is in the store, so --resume has each new pod go on from the last checkpoint.
apiVersion: batch/v1
kind: Job
metadata:
  name: daskrestore
spec:
  backoffLimit: 20  # failures, as of a scheduler that is not up yet or of a store that is away
  podReplacementPolicy: Failed  # the next driver starts only once the last has ended
  podFailurePolicy:
    rules:
      - action: Ignore  # an eviction, a preemption or a lost node is no failure
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
  template:
    metadata:
      labels:
        app.kubernetes.io/name: daskrestore-driver
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 300  # to checkpoint after SIGTERM
      automountServiceAccountToken: false
      containers:
        - name: driver
          image: registry.example.com/daskrestore:0.1.0
          args:
            - daskrestore
            - deconvolve
            - s3://my-bucket/mosaic.zarr
            - s3://my-bucket/restored.zarr
            - --psf=s3://my-bucket/psf.fits
            - --tile=4096  # so that the tiles do not depend on how many workers have started
            - --scheduler=tcp://daskrestore-scheduler:8786
            - --resume
          envFrom:
            - secretRef: {name: daskrestore-storage}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskrestore
spec:
  worker:
    replicas: 8
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: &image registry.example.com/daskrestore:0.1.0
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --interface=eth0
            - --nthreads=4
            - --memory-limit=7500MiB
            - --local-directory=/spill
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - secretRef: {name: daskrestore-storage}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: spill, mountPath: /spill}
      volumes:
        - {name: spill, emptyDir: {}}
  scheduler:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: *image
          # To scale down, the operator must reach the port http-dashboard. The policy below admits no one else.
          args: [dask, scheduler, --interface=eth0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: *unprivileged
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskrestore
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# Whoever reaches a scheduler or a worker can run code there, so let in only this job's own pods and the operator.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: daskrestore
spec:
  podSelector: &ours
    matchLabels:
      dask.org/cluster-name: daskrestore
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *ours
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: daskrestore-driver
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator  # change it to where your operator runs
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
