package cli

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/internal/server"
)

// settingFlags are the flags of serve that stand for one setting each.
var settingFlags = []struct{ flag, setting, usage string }{
	{"upstream", "upstream", "`URL` of the CMS"},
	{"listen", "listen", "`address` for the site's traffic (default 127.0.0.1:8080)"},
	{"admin-listen", "admin.listen", "`address` of the admin port (default 127.0.0.1:8090)"},
	{"data-dir", "data_dir", "`directory` of the outbox (default ./data)"},
}

func newServeCommand(g *globals) *cobra.Command {
	var presets []string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy, the admin port and delivery",
		Long: "Run the proxy, the admin port and delivery. Flags beat the config file, which is\n" +
			"reloaded when it changes and on SIGHUP. With --upstream, no file is read unless you name one.",
		Example: "  sidehook serve --config config.yaml\n  sidehook serve --upstream http://127.0.0.1:8081 --preset wordpress",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			source := g.source()
			if cmd.Flags().Changed("upstream") {
				source.File = config.Named(g.configFile)
			}
			source.Flags = map[string]any{}
			for _, f := range settingFlags {
				if flag := cmd.Flags().Lookup(f.flag); flag.Changed {
					source.Flags[f.setting] = flag.Value.String()
				}
			}
			if len(presets) > 0 {
				source.Flags["presets"] = presets
			}
			if g.json {
				source.Flags["log.format"] = "json"
			}

			// Asked for first: until then SIGHUP would end the process.
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			defer signal.Stop(hangups)
			// A log reader that goes away must not take the site with it.
			signal.Ignore(syscall.SIGPIPE)

			s, err := server.Start(cmd.Context(), source, server.Options{Version: currentVersion(), Log: cmd.ErrOrStderr()})
			if err != nil {
				return err
			}
			return s.Run(cmd.Context(), hangups)
		},
	}
	for _, f := range settingFlags {
		cmd.Flags().String(f.flag, "", f.usage)
	}
	cmd.Flags().StringSliceVar(&presets, "preset", nil, "`name` of a preset to load; may be repeated")
	return cmd
}
