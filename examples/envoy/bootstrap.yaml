node:
  id: sidehook
  cluster: sidehook
static_resources:
  clusters:
    - name: sidehook_xds
      type: STATIC
      connect_timeout: 10s
      load_assignment:
        cluster_name: sidehook_xds
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: 127.0.0.1
                      port_value: 9002
      circuit_breakers:
        thresholds:
          - max_connections: 65536
            max_pending_requests: 65536
            max_requests: 65536
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
dynamic_resources:
  lds_config:
    ads: {}
    resource_api_version: V3
  cds_config:
    ads: {}
    resource_api_version: V3
  ads_config:
    api_type: GRPC
    transport_api_version: V3
    grpc_services:
      - envoy_grpc:
          cluster_name: sidehook_xds
