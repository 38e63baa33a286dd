package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/admin"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/internal/yamlfile"
)

// client returns a client of the running server.
func (g *globals) client() (*client.Client, error) {
	baseURL, token, err := g.admin()
	if err != nil {
		return nil, err
	}
	return client.New(baseURL, token), nil
}

// fetch makes one call of the API.
func fetch[T any](g *globals, cmd *cobra.Command, r client.Request) (result T, err error) {
	c, err := g.client()
	if err != nil {
		return result, err
	}
	err = c.Do(cmd.Context(), r, &result)
	return result, err
}

// call makes one call of the API and prints the answer: as JSON with --json,
// and otherwise with show.
func call[T any](g *globals, cmd *cobra.Command, r client.Request, show func(io.Writer, T) error) error {
	result, err := fetch[T](g, cmd, r)
	if err != nil {
		return err
	}
	return present(g, cmd, result, show)
}

func present[T any](g *globals, cmd *cobra.Command, result T, show func(io.Writer, T) error) error {
	if !g.json {
		return show(cmd.OutOrStdout(), result)
	}
	return printJSON(cmd.OutOrStdout(), result)
}

// giveUpAfter bounds a command that must not hang with its server. Other calls,
// such as a long replay, take as long as they take.
func giveUpAfter(cmd *cobra.Command, limit time.Duration) context.CancelFunc {
	ctx, cancel := context.WithTimeoutCause(cmd.Context(), limit, fmt.Errorf("no answer within %v", limit))
	cmd.SetContext(ctx)
	return cancel
}

// say prints one line that may hold untrusted text.
func say(w io.Writer, format string, args ...any) error {
	_, err := fmt.Fprintln(w, plain(fmt.Sprintf(format, args...)))
	return err
}

// readInput reads a text file, or standard input for "-", as UTF-8.
func readInput(cmd *cobra.Command, path string) ([]byte, error) {
	in := cmd.InOrStdin()
	if path == "-" {
		path = "standard input"
	} else {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, admin.MaxBodySize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > admin.MaxBodySize {
		return nil, fmt.Errorf("%s is over the limit of %v", path, units.Size(admin.MaxBodySize))
	}
	if data, err = yamlfile.Text(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}
