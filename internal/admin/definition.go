package admin

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// readOnlyFields are in a webhook as GET returns it, but not in its definition.
var readOnlyFields = func() []string {
	names := []string{"stats"}
	for field := range reflect.TypeFor[deliver.Info]().Fields() {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
			names = append(names, name)
		}
	}
	return names
}()

// readDefinition passes over read-only fields, so that a webhook can be
// fetched, edited and sent back whole.
func readDefinition(r *http.Request) (*yaml.Node, error) {
	n, err := readObject(r)
	if err != nil {
		return nil, err
	}
	if paused := yamlfile.Get(n, "paused"); paused != nil && paused.Tag == "!!bool" {
		return nil, badRequest("paused cannot be set here: POST to %s/webhooks/{id}/pause or /resume", Prefix)
	}
	return without(n, readOnlyFields...), nil
}

// decodeDefinition replaces webhook with the definition in n.
func decodeDefinition(n *yaml.Node, webhook *deliver.Webhook) error {
	*webhook = deliver.Webhook{}
	return decode(n, webhook)
}

// patchDefinition applies a JSON merge patch (RFC 7396). Templates are replaced
// whole, since a null in one is a value to send.
func patchDefinition(patch *yaml.Node, webhook *deliver.Webhook) error {
	text, err := json.Marshal(webhook)
	if err != nil {
		return err
	}
	current, err := toNode(gjson.ParseBytes(text))
	if err != nil {
		return err
	}
	merged := merge(current, without(patch, "data", "body"))
	for key, value := range yamlfile.Pairs(patch) {
		if key.Value == "data" || key.Value == "body" {
			merged = without(merged, key.Value)
			merged.Content = append(merged.Content, key, value)
		}
	}
	return decodeDefinition(merged, webhook)
}

func merge(target, patch *yaml.Node) *yaml.Node {
	if patch.Kind != yaml.MappingNode {
		return patch
	}
	merged := without(target)
	for key, value := range yamlfile.Pairs(patch) {
		old := yamlfile.Get(merged, key.Value)
		if merged = without(merged, key.Value); value.Tag != "!!null" {
			merged.Content = append(merged.Content, key, merge(old, value))
		}
	}
	return merged
}

// without copies a mapping but for the given keys. Anything else counts as empty.
func without(n *yaml.Node, keys ...string) *yaml.Node {
	rest := &yaml.Node{Kind: yaml.MappingNode}
	if n == nil || n.Kind != yaml.MappingNode {
		return rest
	}
	for key, value := range yamlfile.Pairs(n) {
		if !slices.Contains(keys, key.Value) {
			rest.Content = append(rest.Content, key, value)
		}
	}
	return rest
}
