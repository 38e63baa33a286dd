package examples

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/test/harness"
)

// A front is a web server that runs an example config ahead of sidehook.
type front struct {
	addr, dir string
	sidehook  *harness.Sidehook
	client    *http.Client
}

// echo answers with what a CMS would learn of the request.
func echo(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Upgrade") != "" {
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			conn.Close(websocket.StatusNormalClosure, "hello")
		}
		return
	}
	size, _ := io.Copy(io.Discard, r.Body)
	fmt.Fprintln(w, r.Host, r.RequestURI, r.Header.Get("X-Forwarded-For"), r.Header.Get("X-Forwarded-Proto"), r.Header.Get("X-Forwarded-Host"), size)
}

// newFront writes the example, with this test's ports and certificate, to site.conf.
func newFront(t *testing.T, name string, ports func(addr string) []string) front {
	cms := httptest.NewServer(http.HandlerFunc(echo))
	t.Cleanup(cms.Close)
	const rules = "\nrules: [{name: saved, match: {method: POST}, emit: [{type: content.updated, data: {id: 1}}]}]"
	f := front{addr: testenv.FreeAddr(t), dir: t.TempDir(), sidehook: harness.Serve(t, "upstream: "+cms.URL+rules)}

	lender := httptest.NewTLSServer(nil) // of a certificate, and a client that trusts it
	t.Cleanup(lender.Close)
	f.client = lender.Client()
	writeCertificate(t, f.dir+"/www.example.com", lender.TLS.Certificates[0])

	config := replaced(t, read(t, example(t, "deploy/"+name)), append(ports(f.addr), "127.0.0.1:8080", f.sidehook.Addr, "/etc/ssl", f.dir)...)
	harness.WriteFile(t, filepath.Join(f.dir, "site.conf"), config)
	return f
}

func writeCertificate(t *testing.T, stem string, pair tls.Certificate) {
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	harness.WriteFile(t, stem+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]})))
	harness.WriteFile(t, stem+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func (f front) check(t *testing.T, server *exec.Cmd) {
	harness.Start(t, server).WaitListening(t, "tcp", f.addr)
	const target, size = "/a%2Fb/c%20d;e?x=1;y=%zz", 3 << 20
	request := harness.NewRequest(t, "POST", "https://"+f.addr+target, strings.Repeat("x", size),
		"X-Forwarded-For: 203.0.113.9", "X-Forwarded-Proto: forged", "X-Forwarded-Host: forged")
	got := harness.Do(t, f.client, request).Expect(t, 200).Body
	if want := fmt.Sprintln(f.addr, target, "127.0.0.1 https", f.addr, size); got != want {
		t.Errorf("the CMS saw %swant %s", got, want)
	}
	if events := f.sidehook.Events(t); len(events) != 1 {
		t.Errorf("events: %v", events)
	}

	conn, _, err := websocket.Dial(t.Context(), "wss://"+f.addr+"/live", &websocket.DialOptions{HTTPClient: f.client}) //nolint:bodyclose // the library closes it
	if err != nil {
		t.Fatal(err)
	}
	defer conn.CloseNow() //nolint:errcheck // closed by the CMS
	if _, _, err := conn.Read(t.Context()); websocket.CloseStatus(err) != websocket.StatusNormalClosure {
		t.Errorf("WebSocket: %v", err)
	}
}

func TestBehindNginx(t *testing.T) {
	nginx := testenv.Need(t, "nginx", "apt-get install nginx-light")
	f := newFront(t, "nginx.conf", func(addr string) []string { return []string{"listen 443", "listen " + addr} })
	main := "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off; include site.conf;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		main += kind + "_temp_path " + kind + ";\n"
	}
	harness.WriteFile(t, filepath.Join(f.dir, "nginx.conf"), main+"}")
	f.check(t, exec.Command(nginx, "-p", f.dir, "-c", "nginx.conf", "-e", "stderr"))
}

func TestBehindApache(t *testing.T) {
	apache := testenv.Need(t, "apache2", "apt-get install apache2")
	f := newFront(t, "apache.conf", func(addr string) []string { return []string{"*:443", addr} })
	main := "ServerName localhost\nListen " + f.addr + "\nPidFile apache.pid\nDefaultRuntimeDir .\nErrorLog \"|/bin/cat\"\nUser nobody\nGroup nogroup\n"
	for _, module := range []string{"mpm_event", "authz_core", "ssl", "proxy", "proxy_http", "headers"} {
		main += fmt.Sprintf("LoadModule %s_module /usr/lib/apache2/modules/mod_%[1]s.so\n", module)
	}
	harness.WriteFile(t, filepath.Join(f.dir, "httpd.conf"), main+"Include site.conf\n")
	f.check(t, exec.Command(apache, "-d", f.dir, "-f", "httpd.conf", "-X"))
}
