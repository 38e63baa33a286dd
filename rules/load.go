package rules

import (
	"context"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/redact"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// Keys lists the top-level keys of a rule set.
var Keys = []string{"presets", "rules", "define", "normalize", "params", "about"}

// A Document is one rule set: a mapping that holds only Keys.
type Document struct {
	File string
	Root *yaml.Node
}

// Secrets says which fields are dropped from events.
type Secrets = redact.Config

// Options are the settings that rules depend on.
type Options struct {
	Secrets Secrets
	// HasCredentials says that the Env's look-ups carry credentials.
	HasCredentials bool
	// Explain fills in Step.Values.
	Explain bool
}

// A Set is compiled rules. It is safe for concurrent use.
type Set struct{}

// An Exchange is one request that some rule may match.
type Exchange struct{}

// Load compiles docs.
func Load(docs []Document, opts Options) (*Set, error) { return &Set{}, nil }

// Parse compiles one rule file.
func Parse(file string, text []byte, opts Options) (*Set, error) {
	root, err := yamlfile.Parse(file, text)
	if err != nil {
		return nil, err
	}
	return Load([]Document{{file, root}}, opts)
}

func (s *Set) Rules() []Info                                           { return nil }
func (s *Set) Warnings() []string                                      { return nil }
func (s *Set) Match(Request) *Exchange                                 { return nil }
func (x *Exchange) ReadsRequestBody() bool                             { return false }
func (x *Exchange) Before(context.Context, *Body, Env) Plan            { return Plan{} }
func (x *Exchange) After(context.Context, *Body, Response, Env) Result { return Result{} }
