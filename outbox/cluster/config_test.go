package cluster

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"log/slog"
	"math/big"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nkeys"

	"github.com/sidehook/sidehook/internal/testenv"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/test/harness"
	"github.com/sidehook/sidehook/test/harness/natsserver"
)

func TestValidate(t *testing.T) {
	const url = "nats://127.0.0.1:4222"
	must(t, Config{}.Validate())
	must(t, Config{NATS: url + ", tls://user:hunter2@127.0.0.1"}.Validate())
	for want, c := range map[string]Config{
		"nats is missing":  {Replicas: 3},
		"want a URL":       {NATS: "http://user:hunter2@127.0.0.1"},
		"several with":     {NATS: url + ",user:hunter2@127.0.0.1:4222"},
		"want 1 to 5":      {NATS: url, Replicas: 7},
		"letters":          {NATS: url, Name: "a.b"},
		"at least 1s":      {NATS: url, Lease: units.Duration(time.Millisecond)},
		"and password":     {NATS: url, Password: "hunter2"},
		"only one":         {NATS: url, Token: "hunter2", Credentials: "x"},
		"cert and key":     {NATS: url, TLS: TLS{Cert: "x"}},
		"missing-ca.pem":   {NATS: url, TLS: TLS{CA: "missing-ca.pem"}},
		"missing-me.creds": {NATS: url, Credentials: "missing-me.creds"},
	} {
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q and no password", err, want)
		}
	}
}

// selfSigned writes a certificate that serves as CA, server and client.
func selfSigned(t *testing.T) TLS {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	dir := t.TempDir()
	files := TLS{CA: filepath.Join(dir, "cert.pem"), Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}
	harness.WriteFile(t, files.Cert, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})))
	harness.WriteFile(t, files.Key, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	return files
}

// operatorMode returns a server config that trusts one user, and that user's .creds file.
func operatorMode(t *testing.T) (config, creds string) {
	newKey := func(prefix nkeys.PrefixByte) (nkeys.KeyPair, string) {
		pair, err := nkeys.CreatePair(prefix)
		must(t, err)
		public, err := pair.PublicKey()
		must(t, err)
		return pair, public
	}
	jwt := func(issuer nkeys.KeyPair, subject, claims string) string {
		by, _ := issuer.PublicKey()
		encode := base64.RawURLEncoding.EncodeToString
		text := encode([]byte(`{"typ":"JWT","alg":"ed25519-nkey"}`)) + "." + encode(fmt.Appendf(nil, `{"iss":%q,"sub":%q,"nats":{"version":2,%s}}`, by, subject, claims))
		signature, err := issuer.Sign([]byte(text))
		must(t, err)
		return text + "." + encode(signature)
	}
	operator, operatorID := newKey(nkeys.PrefixByteOperator)
	_, systemID := newKey(nkeys.PrefixByteAccount)
	account, accountID := newKey(nkeys.PrefixByteAccount)
	user, userID := newKey(nkeys.PrefixByteUser)
	seed, _ := user.Seed()
	const unlimited = `"subs":-1,"data":-1,"payload":-1`
	creds = filepath.Join(t.TempDir(), "user.creds")
	harness.WriteFile(t, creds, fmt.Sprintf("-----BEGIN NATS USER JWT-----\n%s\n------END NATS USER JWT------\n\n-----BEGIN USER NKEY SEED-----\n%s\n------END USER NKEY SEED------\n",
		jwt(account, userID, `"type":"user",`+unlimited), seed))
	return fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload: {%s: %q, %s: %q}",
		jwt(operator, operatorID, `"type":"operator"`), systemID, systemID, jwt(operator, systemID, `"type":"account"`), accountID,
		jwt(operator, accountID, `"type":"account","limits":{"conn":-1,"disk_storage":-1,"mem_storage":-1,"streams":-1,"consumer":-1,`+unlimited+`}`)), creds
}

type syncedLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *syncedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *syncedLog) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(strings.ToLower(l.text.String()), text)
}

// Each server turns away a plain config, which the log explains, and takes the right one.
func TestConnecting(t *testing.T) {
	files := selfSigned(t)
	operator, creds := operatorMode(t)
	for name, c := range map[string]struct {
		server, complaint string
		plain             Config
		right             *Config
	}{
		"token":       {server: "authorization: {token: s3cret}", complaint: "authorization violation", right: &Config{Token: "s3cret"}},
		"user":        {server: "authorization: {user: me, password: s3cret}", complaint: "authorization violation", right: &Config{Username: "me", Password: "s3cret"}},
		"credentials": {server: operator, complaint: "authorization violation", right: &Config{Credentials: creds}},
		"tls": {
			server:    fmt.Sprintf("tls: {cert_file: %q, key_file: %q, ca_file: %q, verify: true}", files.Cert, files.Key, files.CA),
			complaint: "certificate", right: &Config{TLS: files},
		},
		"small messages":  {server: "max_payload: 64KB", complaint: "max_payload is 65536"},
		"too few servers": {plain: Config{Replicas: 3}, complaint: "replicas"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := natsserver.New(t, "n", c.server).Start(t)
			var log syncedLog
			c.plain.NATS = server.URL()
			refused, err := Open(t.TempDir(), c.plain, outbox.Config{}, outbox.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
			must(t, err)
			defer refused.Close()
			testenv.Wait(t, "a log line about "+c.complaint, func() bool { return log.has(c.complaint) })
			if c.right != nil {
				c.right.NATS = server.URL()
				o := node{config: *c.right}.start(t)
				ids := commit(t, o, events("hook", "", 1))
				same(t, "sent", send(t, o, "hook", 1, outbox.Success), ids)
			}
		})
	}
}
