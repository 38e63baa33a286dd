# Istio: send what arrives on port 80 of the pods labelled app: cms past a
# sidehook container in the same pod, with `envoy: {listen: 127.0.0.1:9002}`
# and `upstream: http://127.0.0.1:80`. Not run against a real cluster.
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: sidehook
spec:
  workloadSelector:
    labels: {app: cms}
  configPatches:
    - applyTo: CLUSTER
      match: {context: SIDECAR_OUTBOUND}
      patch:
        operation: ADD
        value:
          name: sidehook
          type: STATIC
          connect_timeout: 10s
          load_assignment:
            cluster_name: sidehook
            endpoints:
              - lb_endpoints:
                  - endpoint:
                      address:
                        socket_address: {address: 127.0.0.1, port_value: 9002}
          circuit_breakers:   # every open exchange is a request here
            thresholds:
              - {max_requests: 65536, max_pending_requests: 65536}
          typed_extension_protocol_options:
            envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
              "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
              explicit_http_config: {http2_protocol_options: {}}
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          portNumber: 80
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter: {name: envoy.filters.http.router}
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.http.ext_proc
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
            grpc_service:
              envoy_grpc: {cluster_name: sidehook}
            processing_mode:   # headers only; sidehook asks for the bodies that rules read
              request_header_mode: SEND
              response_header_mode: SEND
              request_trailer_mode: SEND
              response_trailer_mode: SEND
            message_timeout: 60s   # the default 200ms is too short for look-ups and a sync
            allow_mode_override: true
