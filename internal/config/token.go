package config

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
)

// TokenFile is where the admin token is kept when the config sets none.
func (c *Config) TokenFile() string { return filepath.Join(c.DataDir, "admin-token") }

// AdminURL is where a client on this machine finds the admin port.
func (c *Config) AdminURL() string { return "http://" + Reachable(c.Admin.Listen) }

// Reachable turns an address to listen on into one to connect to.
func Reachable(listen string) string {
	host, port, err := net.SplitHostPort(listen)
	if err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return listen
}

// AdminToken finds the token for a client: $SIDEHOOK_TOKEN, the config's, or
// the one that the server generated.
func (c *Config) AdminToken() (string, error) {
	if token := os.Getenv(envPrefix + "TOKEN"); token != "" {
		return token, nil
	}
	if c.Admin.Token != "" {
		return c.Admin.Token, nil
	}
	token, err := readSecret(c.TokenFile())
	if err != nil {
		return "", fmt.Errorf("no admin token (%w): pass the server's --config, run as its user, or set SIDEHOOK_TOKEN", err)
	}
	return token, nil
}

// GeneratedToken returns the token in TokenFile, making it on the first call.
// If it cannot be kept, as on a full disk, a token is returned with the error.
func (c *Config) GeneratedToken() (string, error) {
	token, err := readSecret(c.TokenFile())
	if err == nil {
		return token, nil
	}
	token = "sht_" + rand.Text()
	if !errors.Is(err, fs.ErrNotExist) {
		return token, err
	}
	return token, writeWhole(c.TokenFile(), token+"\n")
}

// writeWhole leaves either the whole text at path, with mode 0600, or nothing.
func writeWhole(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.WriteString(text)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}
