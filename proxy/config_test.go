package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sidehook/sidehook/internal/yamlfile"
	"github.com/sidehook/sidehook/proxy"
)

func TestConfigErrorsNameTheKeyAndNoSecret(t *testing.T) {
	for text, want := range map[string]string{
		"upstream: cms:80":                                         "upstream: want http://host:port",
		"upstream: http://u:s3cret@cms":                            "upstream: cannot hold credentials",
		"upstream: http://cms/blog":                                "upstream: must end after the host",
		"upstream: http://cms:99999":                               "upstream: want a port",
		"upstream: 'unix:'":                                        "upstream: want the socket's path",
		"{listen: ':80', upstream: 'http://localhost'}":            "upstream: is the same address as listen",
		"{upstream: 'http://cms', upstream_tls: {ca: a}}":          "upstream_tls: has no effect",
		"public_url: www.example.com":                              "public_url: want the site's address",
		"tls: {cert: a}":                                           "tls: cert and key go together",
		"trusted_proxies: [lb.local]":                              `trusted_proxies: "lb.local" is not an IP address`,
		"lookup: {password: s3cret}":                               "lookup.password: needs a username",
		"lookup: {username: 'a:s3cret'}":                           "lookup.username: cannot hold a colon",
		`lookup: {headers: {A: "s3cret\n"}}`:                       "lookup.headers: the value of A",
		`lookup: {headers: {"Authorization: s3cret": a}}`:          "lookup.headers: one of the names",
		"lookup: {headers: {host: a}}":                             "lookup.headers: set public_url",
		"lookup: {username: a, headers: {Authorization: s3cret}}":  "lookup.headers: set either",
		"capture: {max_body: 4}":                                   "capture.max_body: want 1KiB to 1GiB",
		"capture: {max_memory: 1MiB}":                              "capture.max_memory: must be at least max_body (4MiB)",
		"when_full: drop":                                          "when_full: want reject or pass",
		"{listen: '10.0.0.1:80', upstream: 'http://127.0.0.1:80'}": "<nil>",
		"upstream: 'https://[::1]:8443/'":                          "<nil>",
	} {
		root, err := yamlfile.Parse("c.yaml", []byte(text))
		check(t, err)
		if got := fmt.Sprint(yamlfile.Decode("c.yaml", root, new(proxy.Config))); !strings.Contains(got, want) || strings.Contains(got, "s3cret") {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
