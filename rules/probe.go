package rules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/internal/yamlfile"
)

// about is how a rule set recognises its CMS and tries the credentials.
type about struct {
	detect, verify *code
}

func (rs *ruleSet) setAbout(n *yaml.Node) error {
	var spec struct {
		Description string    `yaml:"description"`
		Detect      yaml.Node `yaml:"detect"`
		Verify      yaml.Node `yaml:"verify"`
		Credentials string    `yaml:"credentials"`
	}
	if err := yamlfile.Decode(rs.file, n, &spec); err != nil {
		return err
	}
	if spec.Credentials != "" && !rs.credentials {
		advice := strings.Join(strings.Fields(spec.Credentials), " ")
		rs.set.warnings = append(rs.set.warnings, fmt.Sprintf("%s has no lookup credentials. %s", rs.label(), advice))
	}
	s, b := &scope{set: rs}, new(builder)
	rs.about = about{detect: b.code(s.lookup, &spec.Detect), verify: b.code(s.lookup, &spec.Verify)}
	return b.err
}

func (rs *ruleSet) label() string { return cmp.Or(strings.TrimSuffix(rs.prefix, "/"), rs.file) }

// A Finding is the result of one of a rule set's probes.
type Finding struct {
	Name string // of the preset, or the file
	// Credentials is true if the probe tried the look-up credentials, and false
	// if it looked for the CMS.
	Credentials bool
	Err         error // nil if all is well
}

// Probe asks the upstream whether it is the CMS that each preset is for and,
// if there are credentials, whether it accepts them.
func (s *Set) Probe(ctx context.Context, env Env) []Finding {
	var findings []Finding
	for _, rs := range s.sets {
		if rs.about.detect != nil {
			findings = append(findings, Finding{rs.label(), false, rs.probe(ctx, env, rs.about.detect)})
		}
		if rs.about.verify != nil && rs.credentials {
			findings = append(findings, Finding{rs.label(), true, rs.probe(ctx, env, rs.about.verify)})
		}
	}
	return findings
}

func (rs *ruleSet) probe(ctx context.Context, env Env, c *code) (err error) {
	defer contain(&err)
	value, err := c.eval(rs.frameAlone(ctx, env))
	if reply, ok := value.(*message); ok && reply.missing {
		return errors.New("the upstream has no such page")
	}
	return err
}

// frameAlone returns a frame for work that belongs to no exchange.
func (rs *ruleSet) frameAlone(ctx context.Context, env Env) *frame {
	return newFrame(&phase{ruleSet: rs, fetcher: newFetcher(ctx, env, "", nil)}, nil)
}
