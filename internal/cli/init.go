package cli

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"text/template"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/proxy"
	"github.com/sidehook/sidehook/rules"
)

// A site is what init found out, and writes down.
type site struct {
	File      string        `json:"file"`
	Listen    string        `json:"listen"`
	Upstream  string        `json:"upstream"`
	PublicURL string        `json:"public_url,omitempty"`
	Base      string        `json:"base,omitempty"`
	Preset    *rules.Preset `json:"preset"`
}

func newInitCommand(g *globals) *cobra.Command {
	var s site
	var force bool
	cmd := &cobra.Command{
		Use:   "init UPSTREAM",
		Short: "Recognise the CMS at a URL and write a config for it",
		Long: "Ask the CMS at UPSTREAM for a few public pages, choose the preset that fits, and write\n" +
			"config.yaml or the file that --config names. If the CMS is under a sub-path, include that.",
		Example: "  sidehook init http://127.0.0.1:8081\n  sidehook init http://127.0.0.1:8081/wiki --public-url https://example.com",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				s.Upstream = args[0]
			}
			s.File = cmp.Or(config.Named(g.configFile), "config.yaml")
			if err := s.survey(cmd.Context()); err != nil {
				return err
			}
			if err := s.write(force); err != nil {
				return err
			}
			if g.json {
				return printJSON(cmd.OutOrStdout(), s)
			}
			return initTemplates.ExecuteTemplate(cmd.OutOrStdout(), "summary", s)
		},
	}
	cmd.Flags().StringVar(&s.Upstream, "upstream", "", "`URL` of the CMS, in place of the argument")
	cmd.Flags().StringVar(&s.PublicURL, "public-url", "", "the site's `URL` as visitors type it")
	cmd.Flags().StringVar(&s.Listen, "listen", "", "`address` for the site's traffic (default 127.0.0.1:8080)")
	cmd.Flags().BoolVar(&force, "force", false, "replace the file if it exists")
	return cmd
}

func (s *site) survey(ctx context.Context) error {
	if err := s.splitUpstream(); err != nil {
		return err
	}
	client, err := s.client()
	if err != nil {
		return err
	}
	front, err := client.Lookup(ctx, rules.Lookup{Method: http.MethodGet, Target: s.Base + "/"})
	if err != nil {
		return fmt.Errorf("the upstream does not answer: %w", err)
	}
	// A redirect of the front page shows the CMS's own idea of its address.
	bases := []string{s.Base}
	if to, err := url.Parse(front.Header.Get("Location")); err == nil {
		if origin := to.Scheme + "://" + to.Host; s.PublicURL == "" && to.Host != "" && origin != s.Upstream && strings.HasPrefix(to.Scheme, "http") && to.Path == s.Base+"/" {
			s.PublicURL = origin
		}
		for dir := path.Dir(to.EscapedPath()); len(dir) > 1 && dir[0] == '/' && len(bases) < 4; dir = path.Dir(dir) {
			bases = slices.Insert(bases, 1, dir)
		}
	}
	if client, err = s.client(); err == nil {
		s.recognise(ctx, client, bases)
	}
	return err
}

func (s *site) splitUpstream() error {
	switch {
	case s.Upstream == "":
		return errors.New("give the CMS's own address, as in `sidehook init http://127.0.0.1:8081`")
	case strings.HasPrefix(s.Upstream, "unix:"):
		return nil
	case !strings.Contains(s.Upstream, "://"):
		s.Upstream = "http://" + s.Upstream
	}
	u, err := url.Parse(s.Upstream)
	if err != nil || u.User != nil {
		return errors.New("want a URL such as http://127.0.0.1:8081, without a user or password")
	}
	s.Upstream, s.Base = u.Scheme+"://"+u.Host, strings.TrimRight(u.EscapedPath(), "/")
	if path.Ext(s.Base) == ".php" { // copied from the address bar
		s.Base = strings.TrimRight(path.Dir(s.Base), "/")
	}
	if s.Listen == "" && u.Port() == "8080" {
		s.Listen = "127.0.0.1:8000"
	}
	return nil
}

func (s *site) client() (*proxy.Client, error) {
	s.Listen = cmp.Or(s.Listen, "127.0.0.1:8080")
	cfg := proxy.Config{Listen: s.Listen, Upstream: s.Upstream, PublicURL: s.PublicURL}
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	return proxy.NewClient(cfg)
}

func (s *site) recognise(ctx context.Context, client *proxy.Client, bases []string) {
	for _, base := range bases {
		for _, preset := range rules.Presets() {
			set, err := rules.Parse("init", fmt.Appendf(nil, "presets: {name: %s, base: %q}", preset.Name, base), rules.Options{})
			if err != nil {
				continue // the base is no plain path
			}
			if found := set.Probe(ctx, stateless{client}); len(found) > 0 && found[0].Err == nil {
				s.Preset, s.Base = &preset, base
				return
			}
		}
	}
}

func (s *site) write(force bool) error {
	flags := os.O_WRONLY | os.O_CREATE | os.O_EXCL
	if force {
		flags = os.O_WRONLY | os.O_CREATE | os.O_TRUNC
	}
	f, err := os.OpenFile(s.File, flags, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists: name another file with --config, or replace it with --force", s.File)
	} else if err != nil {
		return err
	}
	return errors.Join(initTemplates.ExecuteTemplate(f, "config", s), f.Close())
}

//go:embed init.tmpl
var initText string

var initTemplates = template.Must(template.New("").Funcs(template.FuncMap{
	// The config would expand a ${ that came from the CMS's redirect.
	"quote":   func(s string) string { return strconv.Quote(strings.ReplaceAll(s, "${", "%24%7B")) },
	"plain":   plain,
	"comment": asComment,
}).Parse(initText))

func asComment(text string) string {
	const width = 90
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if lines == nil || len(lines[len(lines)-1])+len(word) >= width {
			lines = append(lines, "#")
		}
		lines[len(lines)-1] += " " + word
	}
	return strings.Join(lines, "\n")
}
