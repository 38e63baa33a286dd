// Package redact drops secret fields from an event's data before it is stored.
package redact

import (
	"errors"
	"slices"
	"strings"
)

var defaultWords = []string{"password", "secret", "hash", "key", "token", "salt"}

// Config is the secrets section of the config file.
type Config struct {
	// Words that mark a field as secret when its name contains one, in any
	// case. They add to password, secret, hash, key, token and salt.
	Words []string `yaml:"words"`
	// Keep lists harmless fields that a word would drop: a whole name such as
	// category_key, or a path from the top of the data such as article.key.
	// Paths leave out positions in lists.
	Keep []string `yaml:"keep"`
}

// Validate refuses blank entries.
func (c Config) Validate() error {
	blank := func(s string) bool { return strings.TrimSpace(s) == "" }
	if slices.ContainsFunc(c.Words, blank) {
		return errors.New("words has a blank entry, which would match every field: remove it")
	}
	if slices.ContainsFunc(c.Keep, blank) {
		return errors.New("keep has a blank entry: name a field or remove it")
	}
	return nil
}

// A Redactor decides which fields are secret. A nil Redactor applies the
// default words. It is safe for concurrent use.
type Redactor struct {
	words []string
	keep  map[string]bool
}

var defaults = New(Config{})

// New returns a Redactor for the default words and those of c.
func New(c Config) *Redactor {
	r := &Redactor{words: slices.Clone(defaultWords), keep: map[string]bool{}}
	for _, word := range c.Words {
		if word = fold(strings.TrimSpace(word)); word != "" {
			r.words = append(r.words, word)
		}
	}
	for _, name := range c.Keep {
		r.keep[fold(strings.TrimSpace(name))] = true
	}
	return r
}

// Secret reports whether a field of this name is dropped.
func (r *Redactor) Secret(name string) bool {
	if r == nil {
		r = defaults
	}
	name = fold(name)
	for _, word := range r.words {
		if strings.Contains(name, word) {
			return !r.keep[name]
		}
	}
	return false
}

// fold goes through upper case for letters with two lower-case forms, such as
// the long s.
func fold(s string) string {
	for i := range len(s) {
		if s[i] >= 0x80 {
			return strings.ToLower(strings.ToUpper(s))
		}
	}
	return strings.ToLower(s)
}
