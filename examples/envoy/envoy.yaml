static_resources:
  listeners:
    - name: sidehook
      address:
        socket_address:
          address: 0.0.0.0
          port_value: 10000
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                '@type': type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: sidehook
                route_config:
                  name: sidehook
                  virtual_hosts:
                    - name: cms
                      domains:
                        - '*'
                      routes:
                        - match:
                            prefix: /
                            headers:
                              - name: :method
                                string_match:
                                  exact: GET
                          route:
                            cluster: cms
                            timeout: 0s
                        - match:
                            prefix: /
                          route:
                            cluster: cms
                            timeout: 0s
                            upgrade_configs:
                              - upgrade_type: websocket
                                enabled: false
                http_filters:
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc:
                          cluster_name: sidehook
                      processing_mode:
                        request_header_mode: SEND
                        response_header_mode: SEND
                        request_trailer_mode: SEND
                        response_trailer_mode: SEND
                      message_timeout: 60s
                      allow_mode_override: true
                  - name: envoy.filters.http.router
                    typed_config:
                      '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      suppress_envoy_headers: true
                common_http_protocol_options:
                  idle_timeout: 120s
                  max_headers_count: 1000
                http_protocol_options:
                  accept_http_10: true
                  enable_trailers: true
                server_header_transformation: PASS_THROUGH
                max_request_headers_kb: 96
                stream_idle_timeout: 1800s
                request_headers_timeout: 30s
                use_remote_address: true
                generate_request_id: false
                upgrade_configs:
                  - upgrade_type: websocket
                    filters:
                      - name: envoy.filters.http.router
                        typed_config:
                          '@type': type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                          suppress_envoy_headers: true
      per_connection_buffer_limit_bytes: 4194304
  clusters:
    - name: cms
      type: STATIC
      connect_timeout: 10s
      load_assignment:
        cluster_name: cms
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: 127.0.0.1
                      port_value: 8081
      circuit_breakers:
        thresholds:
          - max_connections: 65536
            max_pending_requests: 65536
            max_requests: 65536
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          '@type': type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options:
            idle_timeout: 1s
            max_headers_count: 1000
          explicit_http_config:
            http_protocol_options:
              enable_trailers: true
    - name: sidehook
      type: STATIC
      connect_timeout: 10s
      load_assignment:
        cluster_name: sidehook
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
