package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/har"
	"github.com/sidehook/sidehook/internal/learn"
)

func newLearnCommand(g *globals) *cobra.Command {
	var upstream, address, host string
	cmd := &cobra.Command{
		Use:   "learn [FILE.har...]",
		Short: "Draft rules from recorded or live traffic",
		Long: "Draft rules from a browser's HAR export, or with --upstream from what you do in your CMS\n" +
			"until you press Ctrl-C. The rules go to standard output, with comments where they are unsure.",
		Example: "  sidehook learn edits.har > rules.yaml\n  sidehook learn --upstream http://127.0.0.1:8081 > rules.yaml",
		RunE: func(cmd *cobra.Command, files []string) (err error) {
			var draft learn.Draft
			switch {
			case (upstream == "") == (len(files) == 0):
				return errors.New("name either HAR files or --upstream: see `sidehook learn --help`")
			case upstream != "":
				draft, err = learnLive(cmd, upstream, address)
			default:
				draft, err = learnRecorded(files, host)
			}
			if err != nil {
				return err
			}
			return printDraft(cmd, g, draft)
		},
	}
	cmd.Flags().StringVar(&upstream, "upstream", "", "`URL` of the CMS, to learn live")
	cmd.Flags().StringVar(&address, "listen", "127.0.0.1:8080", "`address` to browse the CMS at, with --upstream")
	cmd.Flags().StringVar(&host, "host", "", "the CMS's `host` in the HAR files (default: the one that gives the most rules)")
	cmd.MarkFlagsMutuallyExclusive("upstream", "host")
	return cmd
}

func learnRecorded(files []string, host string) (learn.Draft, error) {
	var entries []har.Entry
	for _, file := range files {
		more, err := har.Read(file)
		if err != nil {
			return learn.Draft{}, err
		}
		entries = append(entries, more...)
	}
	return learn.FromHAR(entries, host)
}

func learnLive(cmd *cobra.Command, upstream, address string) (learn.Draft, error) {
	var learner learn.Learner
	progress := cmd.ErrOrStderr()
	handler, err := learner.Proxy(upstream, func(line string) { fmt.Fprintln(progress, " ", plain(line)) })
	if err != nil {
		return learn.Draft{}, err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return learn.Draft{}, fmt.Errorf("%w: choose another address with --listen", err)
	}
	fmt.Fprintf(progress, "Learning at http://%s/\n"+
		"Log in, once with a wrong password too. Create something, save it again, delete it. Then press Ctrl-C.\n", listener.Addr())
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return learn.Draft{}, err
	case <-cmd.Context().Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(cmd.Context()), 2*time.Second)
	defer cancel()
	_ = server.Shutdown(ctx) // whatever is still open is an event stream or the like
	return learner.Draft(), nil
}

func printDraft(cmd *cobra.Command, g *globals, draft learn.Draft) (err error) {
	if g.json {
		err = printJSON(cmd.OutOrStdout(), draft)
	} else {
		_, err = io.WriteString(cmd.OutOrStdout(), draft.YAML)
	}
	if len(draft.OtherHosts) > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "These rules are for %s. Use --host for %s.\n", plain(draft.Host), plain(strings.Join(draft.OtherHosts, " or ")))
	}
	if err == nil && draft.Rules == 0 {
		return errors.New("no successful write was seen: save something while recording, and have the browser keep its log across pages")
	}
	return err
}
