# Spinsmith on Kubernetes, with the KubeRay operator (1.1 or later) installed. See docs/how-to/run-a-cluster.md.
# Put the image of deploy/Dockerfile where the cluster can pull it, name it below, and make the secrets:
#   kubectl create secret generic spinsmith --from-literal=tokens=$(openssl rand -hex 24) \
#     --from-literal=redis=$(openssl rand -hex 24) --from-literal=ray=$(openssl rand -hex 24)
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: spinsmith
  annotations:
    # `spinsmith node` takes the place of `ray start`, which would probe for clouds and report usage.
    ray.io/overwrite-container-cmd: "true"
spec:
  rayVersion: "2.61.0"
  headGroupSpec:
    rayStartParams: {}
    template:
      spec:
        enableServiceLinks: false
        securityContext: {runAsNonRoot: true, runAsUser: 10001}
        containers:
          - name: head
            image: spinsmith
            command: [spinsmith, node, --head, --ray, "$(POD_IP):6379"]
            env:
              - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
              - {name: RAY_AUTH_MODE, value: token}
              - {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: spinsmith, key: ray}}}
            ports: [{name: gcs, containerPort: 6379}]
            resources:
              requests: {cpu: "1", memory: 2Gi}
              limits: {memory: 2Gi}
            # The operator's own probes ask Ray's dashboard, which does not run.
            readinessProbe: {tcpSocket: {port: 6379}, periodSeconds: 5}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60}
  workerGroupSpecs:
    - groupName: workers
      replicas: 4
      minReplicas: 0
      maxReplicas: 200
      rayStartParams: {}
      template:
        spec:
          enableServiceLinks: false
          securityContext: {runAsNonRoot: true, runAsUser: 10001}
          containers:
            - name: worker
              image: spinsmith
              command: [spinsmith, node, --ray, "spinsmith-head-svc:6379", --workers, "8"]
              env:
                - {name: RAY_AUTH_MODE, value: token}
                - {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: spinsmith, key: ray}}}
              resources:
                requests: {cpu: "8", memory: 12Gi}
                limits: {memory: 12Gi}
              readinessProbe:
                exec:
                  command: [python, -c, "import psutil; assert any(p.info['name'] == 'raylet' for p in psutil.process_iter(['name']))"]
                timeoutSeconds: 10
              # `spinsmith node` starts its own Ray again, so a pod that runs is a pod that lives.
              livenessProbe: {exec: {command: ["true"]}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spinsmith-redis
spec:
  serviceName: spinsmith-redis
  selector: {matchLabels: {app: spinsmith-redis}}
  template:
    metadata: {labels: {app: spinsmith-redis}}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999}
      containers:
        - name: valkey
          image: valkey/valkey:9.0
          command: [valkey-server, --dir, /data, --appendonly, "yes", --appendfsync, always, --save, "", --requirepass, $(PASSWORD)]
          env:
            - {name: PASSWORD, valueFrom: {secretKeyRef: {name: spinsmith, key: redis}}}
          readinessProbe: {tcpSocket: {port: 6379}}
          volumeMounts: [{name: data, mountPath: /data}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 20Gi}}}
---
apiVersion: v1
kind: Service
metadata:
  name: spinsmith-redis
spec:
  clusterIP: None
  selector: {app: spinsmith-redis}
  ports: [{port: 6379}]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: spinsmith-state
spec:
  # More than one replica of the service needs ReadWriteMany.
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 200Gi}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: spinsmith
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector: {matchLabels: {app: spinsmith}}
  template:
    metadata: {labels: {app: spinsmith}}
    spec:
      # Kubernetes would otherwise set SPINSMITH_PORT and the like, after the services' names.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: service
          image: spinsmith
          command: [spinsmith, serve, --host, 0.0.0.0, --ray, "spinsmith-head-svc:6379"]
          env:
            - {name: SPINSMITH_TOKENS, valueFrom: {secretKeyRef: {name: spinsmith, key: tokens}}}
            - {name: RAY_AUTH_TOKEN, valueFrom: {secretKeyRef: {name: spinsmith, key: ray}}}
            - {name: SPINSMITH_FILES, value: folder}
            - {name: PASSWORD, valueFrom: {secretKeyRef: {name: spinsmith, key: redis}}}
            - {name: SPINSMITH_REDIS, value: "redis://:$(PASSWORD)@spinsmith-redis:6379/0"}
          resources:
            requests: {cpu: "2", memory: 12Gi}
          # Not /readyz: without workers the service still takes jobs and serves results.
          readinessProbe: {httpGet: {path: /healthz, port: 8000}}
          livenessProbe: {httpGet: {path: /healthz, port: 8000}, initialDelaySeconds: 60, timeoutSeconds: 10}
          volumeMounts:
            - {name: state, mountPath: /var/lib/spinsmith}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - {name: state, persistentVolumeClaim: {claimName: spinsmith-state}}
        - {name: shared-memory, emptyDir: {medium: Memory, sizeLimit: 4Gi}}
---
apiVersion: v1
kind: Service
metadata:
  name: spinsmith
spec:
  selector: {app: spinsmith}
  ports: [{port: 8000}]
