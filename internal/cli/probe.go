package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

// stateless lets rules make look-ups where there is no outbox.
type stateless struct{ *proxy.Client }

func (stateless) State(context.Context, string) (json.RawMessage, error) { return nil, nil }

// A probeResult is one thing that was tried on the upstream.
type probeResult struct {
	Check  string `json:"check"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail,omitempty"`
}

// probeUpstream tries the upstream, each preset's CMS, the look-up credentials
// and the first page of each poll. It only reads.
func probeUpstream(ctx context.Context, cfg *config.Config) []probeResult {
	const answers = "the upstream answers"
	client, err := proxy.NewClient(cfg.Proxy)
	if err != nil {
		return []probeResult{resultOf(answers, err, "")}
	}
	front, err := client.Lookup(ctx, rules.Lookup{Method: http.MethodHead, Target: "/"})
	if err != nil {
		return []probeResult{resultOf(answers, err, "check upstream, and that the CMS is running")}
	}
	results := []probeResult{{answers, true, fmt.Sprint("status ", front.Status)}}
	tried := !cfg.Proxy.Lookup.HasCredentials()
	for _, found := range cfg.RuleSet.Probe(ctx, stateless{client}) {
		if found.Credentials {
			results, tried = append(results, resultOf(found.Name+" accepts the lookup credentials", found.Err, "check lookup, the user's rights and public_url")), true
		} else {
			results = append(results, resultOf(found.Name+" is recognised", found.Err, "check the preset's base and public_url"))
		}
	}
	if !tried {
		if front.Status == http.StatusUnauthorized {
			err = fmt.Errorf("the upstream answered %d", front.Status)
		}
		results = append(results, resultOf("the front page does not refuse the lookup credentials", err, "check lookup"))
	}
	for _, poll := range cfg.RuleSet.Polls() {
		_, err := poll.Read(ctx, stateless{client}, rules.Position{Source: poll.Sources[0]})
		results = append(results, resultOf(poll.Name+" can read its listing", err, ""))
	}
	return results
}

func resultOf(check string, err error, advice string) probeResult {
	switch {
	case err == nil:
		return probeResult{Check: check, OK: true}
	case advice == "":
		return probeResult{Check: check, Detail: err.Error()}
	}
	return probeResult{Check: check, Detail: err.Error() + ": " + advice}
}
