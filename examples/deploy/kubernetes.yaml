# sidehook as a sidecar of WordPress. The Service points at sidehook, which
# reaches WordPress over the pod's loopback. First make the secrets:
#
#   kubectl create secret generic sidehook --from-literal=WP_APP_PASSWORD=... --from-literal=DEPLOY_SECRET=whsec_...
#   kubectl create secret generic wordpress --from-literal=WORDPRESS_DB_HOST=... (and _NAME, _USER, _PASSWORD)

apiVersion: v1
kind: ConfigMap
metadata:
  name: sidehook
data:
  config.yaml: |
    upstream: http://127.0.0.1:80
    public_url: https://www.example.com
    trusted_proxies: [10.0.0.0/8]   # where the ingress controller's pods are
    presets: [wordpress]
    lookup: {username: sidehook, password: "${WP_APP_PASSWORD}"}
    webhooks:
      - name: deploy
        url: https://ci.example.com/hook
        secret: ${DEPLOY_SECRET}
        events: [content.*]
---
# A StatefulSet, because each outbox needs a volume that no other pod has open.
# For more than one replica, add `cluster` to the config.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: site
spec:
  serviceName: site
  replicas: 1
  selector:
    matchLabels: {app: site}
  template:
    metadata:
      labels: {app: site}
    spec:
      terminationGracePeriodSeconds: 60
      # A Service called sidehook would add variables that read as settings.
      enableServiceLinks: false
      securityContext: {fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: wordpress
          image: wordpress:6-apache
          envFrom:
            - secretRef: {name: wordpress}
          volumeMounts:
            - {name: wordpress, mountPath: /var/www/html}
          readinessProbe:
            tcpSocket: {port: 80}
          lifecycle:
            preStop: # outlive the requests that sidehook is finishing
              exec: {command: [sleep, "30"]}
        - name: sidehook
          image: registry.example.com/sidehook:latest # your build of the Dockerfile
          envFrom:
            - secretRef: {name: sidehook}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8090}
          volumeMounts:
            - {name: config, mountPath: /etc/sidehook, readOnly: true}
            - {name: outbox, mountPath: /var/lib/sidehook}
          # Not /readyz: it fails on a full disk, when pages are still served.
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            failureThreshold: 6
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
      volumes:
        - name: config
          configMap: {name: sidehook}
  volumeClaimTemplates:
    - metadata: {name: outbox}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
    - metadata: {name: wordpress}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: site
spec:
  selector: {app: site}
  ports:
    - {name: http, port: 80, targetPort: http}
