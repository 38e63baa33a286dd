package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

const maxSecretFile = 64 << 10

var (
	reference = regexp.MustCompile(`\$?\$\{[^}]*\}?`)
	variable  = regexp.MustCompile(`^([A-Za-z_]\w*)(:-(.*))?$`)
)

// expand replaces ${VAR}, ${VAR:-default} and ${file:PATH} in the values under
// n. It works on parsed values, so a variable's text can never become YAML.
func (c *Config) expand(file string, n *yaml.Node) error {
	if n.Line == 0 && n.Kind == yaml.ScalarNode {
		return nil // from a flag or the environment, and taken as it is
	}
	if n.Kind == yaml.ScalarNode {
		return c.expandValue(file, n)
	}
	for i, child := range n.Content {
		if isKey := n.Kind == yaml.MappingNode && i%2 == 0; isKey {
			continue
		}
		if err := c.expand(file, child); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) expandValue(file string, n *yaml.Node) error {
	var failed error
	n.Value = reference.ReplaceAllStringFunc(n.Value, func(ref string) string {
		if strings.HasPrefix(ref, "$$") {
			return ref[1:]
		}
		value, err := c.lookUp(filepath.Dir(file), ref)
		if err != nil && failed == nil {
			failed = yamlfile.Errorf(file, n, "%w", err)
		}
		return value
	})
	return failed
}

func (c *Config) lookUp(dir, ref string) (string, error) {
	inner, closed := strings.CutSuffix(ref[2:], "}")
	if path, ok := strings.CutPrefix(inner, "file:"); ok && closed {
		if !filepath.IsAbs(path) {
			path = filepath.Join(dir, path)
		}
		c.Files = append(c.Files, path)
		secret, err := readSecret(path)
		c.expansions.add(secret, ref)
		return secret, err
	}
	m := variable.FindStringSubmatch(inner)
	if m == nil || !closed {
		// The text is left out: it may be part of a password.
		return "", errors.New("${ must start ${NAME}, ${NAME:-default} or ${file:PATH}; write $${ for the characters themselves")
	}
	name, hasDefault := m[1], m[2] != ""
	value, set := os.LookupEnv(name)
	switch {
	case value != "":
		c.expansions.add(value, "${"+name+"}")
		return value, nil
	case hasDefault:
		return m[3], nil
	case set:
		return "", fmt.Errorf("the environment variable %s is empty: give it a value, or write ${%[1]s:-} to allow that", name)
	}
	return "", fmt.Errorf("the environment variable %s is not set: export it, or write ${%[1]s:-default}", name)
}

// readSecret returns a file's text without the newline that editors add.
func readSecret(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxSecretFile+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxSecretFile {
		return "", fmt.Errorf("%s is over the limit of 64KiB", path)
	}
	if data, err = yamlfile.Text(data); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	secret := strings.TrimRight(string(data), "\r\n")
	if secret == "" {
		return "", fmt.Errorf("%s is empty", path)
	}
	return secret, nil
}
