package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

func newWebhookCreateCommand(g *globals) *cobra.Command {
	var flags definitionFlags
	cmd := &cobra.Command{
		Use:   "create [URL]",
		Short: "Create a webhook, and print its secret",
		Example: `  sidehook webhooks create https://ci.example.com/hook --name deploy --events 'content.*'
  sidehook webhooks create https://ci.example.com/hook --set debounce.wait=30s --set retry='[5s, 5m]'
  sidehook webhooks create --file webhook.yaml`,
		Args: cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if err := cmd.Flags().Set("url", args[0]); err != nil {
					return err
				}
			}
			body, err := flags.body(cmd)
			if err != nil {
				return err
			}
			return call(g, cmd, client.Request{Method: http.MethodPost, Path: "/webhooks", Body: body}, showSecret)
		},
	}
	flags.add(g, cmd)
	return cmd
}

func newWebhookUpdateCommand(g *globals) *cobra.Command {
	var flags definitionFlags
	var replace bool
	cmd := onWebhook(g, "update ID", "Change a webhook that was made through the API", func(cmd *cobra.Command, id string) error {
		body, err := flags.body(cmd)
		if err != nil {
			return err
		}
		request := client.Request{Method: http.MethodPatch, Path: client.Path("webhooks", id), Body: body}
		if replace {
			request.Method = http.MethodPut
		}
		return call(g, cmd, request, func(w io.Writer, h deliver.Info) error { return say(w, "Updated %s.", webhookName(h)) })
	})
	cmd.Example = `  sidehook webhooks update deploy --events content.published,content.unpublished
  sidehook webhooks update deploy --set debounce=null`
	flags.add(g, cmd)
	cmd.Flags().BoolVar(&replace, "replace", false, "reset the settings that are not given, except the secret")
	return cmd
}

// definitionFlags build a webhook's definition, or a patch of one.
type definitionFlags struct {
	file                 string
	events, headers, set []string
}

var textSettings = []struct{ key, usage string }{
	{"url", "the `URL` that receives the requests"},
	{"name", "a `name` to use in place of the id"},
	{"description", "a `note` for people"},
	{"secret", "the signing `secret` (default: a generated one)"},
	{"format", "the `format` of the requests (default standard)"},
	{"filter", "an `expression` that must be true of an event"},
}

func (f *definitionFlags) add(g *globals, cmd *cobra.Command) {
	flags := cmd.Flags()
	for _, setting := range textSettings {
		flags.String(setting.key, "", setting.usage)
	}
	flags.StringSliceVar(&f.events, "events", nil, "the types or `patterns` to send (default: all)")
	flags.StringArrayVarP(&f.headers, "header", "H", nil, "add a header, as `'Name: value'`")
	flags.StringArrayVar(&f.set, "set", nil, "any other setting, as `KEY=YAML`; null resets it")
	flags.StringVarP(&f.file, "file", "f", "", "read settings from a YAML or JSON `file`, or -")
	completeFlag(cmd, "events", completeTypes(g))
	completeFlag(cmd, "format", completeFrom(g, "/formats", func(f admin.Format) (string, string) { return f.Name, "" }))
}

// body puts the flags on top of the file.
func (f *definitionFlags) body(cmd *cobra.Command) (json.Marshaler, error) {
	root, err := f.read(cmd)
	if err != nil {
		return nil, err
	}
	text := func(s string) *yaml.Node { return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: s} }
	for _, setting := range textSettings {
		if flag := cmd.Flags().Lookup(setting.key); flag.Changed {
			setPath(root, []string{setting.key}, text(flag.Value.String()))
		}
	}
	if len(f.events) > 0 {
		events := &yaml.Node{Kind: yaml.SequenceNode}
		for _, pattern := range f.events {
			events.Content = append(events.Content, text(strings.TrimSpace(pattern)))
		}
		setPath(root, []string{"events"}, events)
	}
	for _, header := range f.headers {
		name, value, found := strings.Cut(header, ":")
		if !found {
			return nil, errors.New("write --header 'Name: value'")
		}
		setPath(root, []string{"headers", strings.TrimSpace(name)}, text(strings.TrimSpace(value)))
	}
	for _, setting := range f.set {
		if err := applySetting(root, setting); err != nil {
			return nil, err
		}
	}
	if len(root.Content) == 0 {
		return nil, fmt.Errorf("no settings were given: see `%s --help`", cmd.CommandPath())
	}
	// A Template is any YAML as JSON, with its order and digits kept.
	var body deliver.Template
	err = body.UnmarshalYAML(root)
	return body, err
}

func (f *definitionFlags) read(cmd *cobra.Command) (*yaml.Node, error) {
	if f.file == "" {
		return &yaml.Node{Kind: yaml.MappingNode}, nil
	}
	text, err := readInput(cmd, f.file)
	if err != nil {
		return nil, err
	}
	root, err := yamlfile.Parse(f.file, text)
	if err == nil && root.Kind != yaml.MappingNode {
		return nil, yamlfile.Errorf(f.file, root, "want the keys of one webhook, such as url and events")
	}
	return root, err
}

func applySetting(root *yaml.Node, setting string) error {
	key, text, _ := strings.Cut(setting, "=")
	if text == "" {
		return errors.New("write --set KEY=VALUE, such as --set debounce.wait=30s, or KEY=null to reset it")
	}
	parsed, err := yamlfile.Parse("--set "+key, []byte("value: "+text))
	if err != nil {
		return err
	}
	// Settings are two levels deep at most, and the keys of rename hold dots.
	setPath(root, strings.SplitN(key, ".", 2), yamlfile.Get(parsed, "value"))
	return nil
}

func setPath(n *yaml.Node, path []string, value *yaml.Node) {
	if len(path) == 0 {
		*n = *value
		return
	}
	if n.Kind != yaml.MappingNode {
		*n = yaml.Node{Kind: yaml.MappingNode}
	}
	child := yamlfile.Get(n, path[0])
	if child == nil {
		child = new(yaml.Node)
		n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: path[0]}, child)
	}
	setPath(child, path[1:], value)
}
