package envoy

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	bootstrapv3 "github.com/envoyproxy/go-control-plane/envoy/config/bootstrap/v3"
	clusterv3 "github.com/envoyproxy/go-control-plane/envoy/config/cluster/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	hcmv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/network/http_connection_manager/v3"
	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/test/fakeenvoy"
)

// validate applies Envoy's own constraints to m and to everything in it.
// ValidateAll alone stops at an Any, which protorange opens.
func validate(t *testing.T, m proto.Message) (messages int) {
	t.Helper()
	check(t, protorange.Range(m.ProtoReflect(), func(v protopath.Values) error {
		if inner, ok := v.Index(-1).Value.Interface().(protoreflect.Message); ok {
			if checked, ok := inner.Interface().(interface{ ValidateAll() error }); ok {
				messages++
				return checked.ValidateAll()
			}
		}
		return nil
	}))
	return messages
}

func TestValidateLooksInsideAny(t *testing.T) {
	if n := validate(t, new(generator).httpFilter("f", &filterv3.ExternalProcessor{})); n != 2 {
		t.Errorf("validated %d messages, want the filter and its config", n)
	}
}

const (
	manager  = "static_resources.listeners.0.filter_chains.0.filters.0.typed_config."
	cms, own = "static_resources.clusters.0.", "static_resources.clusters.1."
	endpoint = "load_assignment.endpoints.0.lb_endpoints.0.endpoint.address."
	secured  = "transport_socket.typed_config.common_tls_context."
)

func TestGeneratedConfig(t *testing.T) {
	for name, c := range map[string]struct {
		config Config
		site   proxy.Config
		want   map[string]string
	}{
		"defaults": {Config{Listen: ":9002"}, proxy.Config{Upstream: "http://cms"}, map[string]string{
			manager + "http_filters.0.typed_config.message_timeout":         "60s",
			manager + "http_filters.#.name":                                 `["envoy.filters.http.ext_proc","envoy.filters.http.router"]`,
			manager + "upgrade_configs.0.filters.#.name":                    `["envoy.filters.http.router"]`,
			manager + "route_config.virtual_hosts.0.routes.#.route.timeout": `["0s","0s"]`,
			cms + "type": "LOGICAL_DNS", cms + endpoint + "socket_address.port_value": "80",
			own + endpoint + "socket_address.address": "127.0.0.1",
		}},
		"unix socket": {Config{Listen: "[::1]:9002"}, proxy.Config{Upstream: "unix:/run/cms.sock"}, map[string]string{
			cms + endpoint + "pipe.path": "/run/cms.sock", own + endpoint + "socket_address.address": "::1",
		}},
		"everything": {
			Config{Listen: ":9002", TLS: TLS{Cert: "s.crt", Key: "s.key", ClientCA: "clients.crt"}, Generate: Generate{
				Listen: "0.0.0.0:443", Sidehook: "sidehook.svc:9443", TrustedHops: 2, MessageTimeout: proxy.Duration(5 * time.Second),
				CA: "ca.crt", Cert: "e.crt", Key: "e.key",
			}},
			proxy.Config{
				Upstream: "https://10.0.0.1", UpstreamTLS: proxy.UpstreamTLS{CA: "cms.crt"},
				TLS: proxy.TLS{Cert: "site.crt", Key: "site.key"}, Capture: proxy.Capture{MaxBody: 2048},
			},
			map[string]string{
				"static_resources.listeners.0.address.socket_address.port_value":                                      "443",
				"static_resources.listeners.0.per_connection_buffer_limit_bytes":                                      "2048",
				"static_resources.listeners.0.filter_chains.0." + secured + "tls_certificates.0.private_key.filename": "site.key",
				manager + "xff_num_trusted_hops":                                                                      "2",
				manager + "http_filters.0.typed_config.message_timeout":                                               "5s",
				own + endpoint + "socket_address.port_value":                                                          "9443",
				own + secured + "validation_context.trusted_ca.filename":                                              "ca.crt",
				own + secured + "validation_context.match_typed_subject_alt_names.0.matcher.exact":                    "sidehook.svc",
				own + secured + "tls_certificates.0.certificate_chain.filename":                                       "e.crt",
				cms + secured + "validation_context.trusted_ca.filename":                                              "cms.crt",
				cms + secured + "validation_context.match_typed_subject_alt_names.0.san_type":                         "IP_ADDRESS",
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			static, err := StaticConfig(c.config, c.site)
			check(t, err)
			dynamic, err := Bootstrap(c.config, c.site)
			check(t, err)
			for _, data := range [][]byte{static, dynamic} {
				bootstrap := new(bootstrapv3.Bootstrap)
				check(t, protojson.Unmarshal(data, bootstrap))
				validate(t, bootstrap)
			}
			for path, want := range c.want {
				if got := gjson.GetBytes(static, path).String(); got != want {
					t.Errorf("%s is %s, want %s", path, got, want)
				}
			}
			called := gjson.GetBytes(dynamic, "dynamic_resources.ads_config.grpc_services.0.envoy_grpc.cluster_name").String()
			if called != gjson.GetBytes(dynamic, "static_resources.clusters.0.name").String() || strings.Contains(string(static), "host_rewrite") {
				t.Errorf("ADS uses the cluster %q, or Host is rewritten", called)
			}
		})
	}
}

func TestConfigErrors(t *testing.T) {
	const listen = "127.0.0.1:9002"
	for want, cfg := range map[string]Config{
		"front is off":                     {},
		"listen: want the address":         {Generate: Generate{FailOpen: true}, Listen: "9002"},
		"tls: needs both":                  {Listen: listen, TLS: TLS{ClientCA: "a"}},
		"generate.sidehook: want":          {Listen: listen, Generate: Generate{Sidehook: "sidehook"}},
		"1h at most":                       {Listen: listen, Generate: Generate{MessageTimeout: proxy.Duration(2 * time.Hour)}},
		"no effect without envoy.tls":      {Listen: listen, Generate: Generate{CA: "a"}},
		"name its files in envoy.generate": {Listen: listen, TLS: TLS{Cert: "a", Key: "b", ClientCA: "c"}},
	} {
		if _, err := StaticConfig(cfg, proxy.Config{Upstream: "http://cms"}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

// readExample returns the documents of a file in examples/envoy, as JSON.
func readExample(t *testing.T, name string) (documents []gjson.Result) {
	file, err := os.Open("../../examples/envoy/" + name)
	check(t, err)
	defer file.Close()
	for decoder := yaml.NewDecoder(file); ; {
		var document any
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			return documents
		}
		check(t, err)
		data, err := json.Marshal(document)
		check(t, err)
		documents = append(documents, gjson.ParseBytes(data))
	}
}

func decode[M proto.Message](t *testing.T, from gjson.Result, into M) M {
	t.Helper()
	check(t, protojson.Unmarshal([]byte(from.Raw), into))
	validate(t, into)
	return into
}

func TestExamples(t *testing.T) {
	decode(t, readExample(t, "envoy.yaml")[0], new(bootstrapv3.Bootstrap))
	decode(t, readExample(t, "bootstrap.yaml")[0], new(bootstrapv3.Bootstrap))

	patches, istio := readExample(t, "istio.yaml")[0].Get("spec.configPatches.#.patch.value").Array(), new(filterv3.ExternalProcessor)
	check(t, decode(t, patches[1], new(hcmv3.HttpFilter)).GetTypedConfig().UnmarshalTo(istio))
	if name := decode(t, patches[0], new(clusterv3.Cluster)).GetName(); name != istio.GetGrpcService().GetEnvoyGrpc().GetClusterName() {
		t.Errorf("Istio's filter does not call the cluster %s", name)
	}

	resources := readExample(t, "envoy-gateway.yaml")
	policy := resources[1].Get("spec.extProc.0")
	if policy.Get("backendRefs.0.port").Int() != resources[0].Get("spec.ports.0.port").Int() ||
		policy.Get("processingMode.request").Raw != "{}" || policy.Get("processingMode.response").Raw != "{}" {
		t.Errorf("want the Service's port, and headers in both directions: %s", policy)
	}
	gateway := decode(t, gjson.Parse(fmt.Sprintf(`{"message_timeout": %s, "allow_mode_override": %s}`,
		policy.Get("messageTimeout").Raw, policy.Get("processingMode.allowModeOverride").Raw)), new(filterv3.ExternalProcessor))

	for _, filter := range []*filterv3.ExternalProcessor{istio, gateway} {
		r := start(t, Config{}, proxy.Config{}, accept)
		r.send(r.envoy(func(c *fakeenvoy.Config) { c.Filter = filter }), "POST", "/items/1", post, "200 ")
		r.box.Expect(t, saved)
	}
}
