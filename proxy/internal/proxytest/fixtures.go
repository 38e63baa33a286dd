package proxytest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/sidehook/sidehook/rules"
)

// Rules has one rule for each way in which a rule can use an exchange.
const Rules = `
rules:
  - name: heartbeat
    match: {method: POST, path: "/items/{id}", if: 'request.json("beat") == true'}
    ignore: true
  - name: save
    match: {method: POST, path: "/items/{id}"}
    when: response.json("ok") == true
    emit:
      - type: item.saved
        key: "item/{{ path.id }}"
        data: {title: '{{ request.json("title") }}', rev: '{{ response.json("rev") }}'}
  - name: touch
    match: {method: [GET, PUT], path: "/touch/{id}"}
    emit:
      - {type: item.touched, key: "item/{{ path.id }}", data: {id: "{{ path.id }}"}}
  - name: delete
    match: {method: DELETE, path: "/items/{id}"}
    before:
      old: {get: "/items/{{ path.id }}"}
    emit:
      - {type: item.deleted, data: {old: '{{ old.json("rev") }}'}}
  - name: upload
    match: {method: POST, path: /upload}
    emit:
      - {type: media.uploaded, data: {caption: '{{ request.form("caption") }}'}}
  - name: login
    match: {method: POST, path: /login}
    unknown: false
    emit:
      - {type: auth.login, data: {}}
`

// Compile loads a rule file.
func Compile(t testing.TB, text string) *rules.Set {
	t.Helper()
	set, err := rules.Parse("rules.yaml", []byte(text), rules.Options{})
	Check(t, err)
	return set
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Log collects log lines.
type Log struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// Logger writes to l at every level.
func (l *Log) Logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

// A Certificate is self-signed, for both ends of a connection.
type Certificate struct {
	CertFile, KeyFile string
	Pair              tls.Certificate
	Pool              *x509.CertPool
}

// NewCertificate returns one for 127.0.0.1 and cms.test.
func NewCertificate(t testing.TB) Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), DNSNames: []string{"cms.test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = rand.Text()
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	Check(t, err)
	dir := t.TempDir()
	c := Certificate{CertFile: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem"), Pool: x509.NewCertPool()}
	Check(t, os.WriteFile(c.CertFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600))
	Check(t, os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	c.Pair, err = tls.LoadX509KeyPair(c.CertFile, c.KeyFile)
	Check(t, err)
	c.Pool.AddCert(c.Pair.Leaf)
	return c
}
