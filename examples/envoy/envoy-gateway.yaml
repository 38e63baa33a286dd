# Envoy Gateway: send the exchanges of the HTTPRoute "cms" past sidehook, whose
# pods have the label app: sidehook and `envoy: {listen: 0.0.0.0:9002}`.
# Not run against a real cluster.
apiVersion: v1
kind: Service
metadata:
  name: sidehook
spec:
  selector: {app: sidehook}
  ports:
    - {name: grpc, port: 9002, appProtocol: kubernetes.io/h2c}
---
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: sidehook
spec:
  targetRefs:   # give WebSockets a route of their own, without this policy
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: cms}
  extProc:
    - backendRefs:
        - {name: sidehook, port: 9002}
      messageTimeout: 60s   # the default 200ms is too short for look-ups and a sync
      failOpen: false
      processingMode:       # headers only; sidehook asks for the bodies that rules read
        request: {}
        response: {}
        allowModeOverride: true
---
# Rules see no more of a response than this buffer holds. The default is 32Ki.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: ClientTrafficPolicy
metadata:
  name: sidehook
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: Gateway, name: eg}
  connection:
    bufferLimit: 4Mi
---
# Whoever can reach port 9002 can make up events.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sidehook
spec:
  podSelector:
    matchLabels: {app: sidehook}
  ingress:   # add the admin port for those who need it
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: envoy-gateway-system}
      ports:
        - {port: 9002}
