package cli

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"

	"github.com/sidehook/sidehook/proxy/envoy"
)

func newEnvoyCommand(g *globals) *cobra.Command {
	var xds bool
	config := &cobra.Command{
		Use:   "config",
		Short: "Print an Envoy config that sends the site's traffic past sidehook",
		Example: "  sidehook envoy config > envoy.yaml\n" +
			"  sidehook envoy config --xds > bootstrap.yaml",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, err := g.loadConfig()
			if err != nil {
				return err
			}
			generate := envoy.StaticConfig
			if xds {
				generate = envoy.Bootstrap
			}
			data, err := generate(cfg.Envoy, cfg.Proxy)
			if err != nil {
				return err
			}
			if g.json {
				return printJSON(cmd.OutOrStdout(), json.RawMessage(data))
			}
			return printJSONAsYAML(cmd.OutOrStdout(), data)
		},
	}
	config.Flags().BoolVar(&xds, "xds", false, "print a bootstrap that fetches the rest from sidehook, and follows its reloads")
	cmd := &cobra.Command{Use: "envoy", Short: "Run behind Envoy instead of as a proxy"}
	cmd.AddCommand(config)
	return cmd
}

// printJSONAsYAML keeps the order of keys.
func printJSONAsYAML(w io.Writer, data []byte) error {
	var root yaml.Node
	if err := yaml.Unmarshal(data, &root); err != nil {
		return err
	}
	var unstyle func(*yaml.Node)
	unstyle = func(n *yaml.Node) {
		n.Style = 0
		for _, child := range n.Content {
			unstyle(child)
		}
	}
	unstyle(&root)
	encoder := yaml.NewEncoder(w)
	encoder.SetIndent(2)
	if err := encoder.Encode(&root); err != nil {
		return err
	}
	return encoder.Close()
}
