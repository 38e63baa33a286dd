package cli

import (
	"fmt"
	"io"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/outbox"
)

// A listing is a command that prints one of the API's lists. Its flags are the
// route's parameters.
type listing[T any] struct {
	path     string
	headings []string
	row      func(T) []any
	empty    string // what to say when there is nothing

	params map[string]*string
	limit  int // 0 for a list that has no pages
}

func (l *listing[T]) param(cmd *cobra.Command, name, usage string) {
	if l.params == nil {
		l.params = map[string]*string{}
	}
	l.params[name] = cmd.Flags().String(name, "", usage)
}

// paged adds the flags of a list of history.
func (l *listing[T]) paged(cmd *cobra.Command) {
	l.param(cmd, "since", "from this `time`: RFC 3339, a date in UTC, or an age such as 2h")
	l.param(cmd, "until", "before this `time`")
	l.param(cmd, "cursor", "go on from the `next` of an earlier list")
	cmd.Flags().IntVarP(&l.limit, "limit", "n", 50, "list at most this `number`")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if l.limit < 1 {
			return fmt.Errorf("--limit must be 1 or more, got %d", l.limit)
		}
		return nil
	}
}

func (l *listing[T]) run(g *globals, cmd *cobra.Command) error {
	query := url.Values{}
	for name, value := range l.params {
		query.Set(name, *value)
	}
	page, err := fetchList[T](g, cmd, client.Request{Path: l.path, Query: query}, l.limit)
	if err != nil {
		return err
	}
	return present(g, cmd, page, func(w io.Writer, page outbox.Page[T]) error {
		if len(page.Items) == 0 {
			return say(cmd.ErrOrStderr(), "%s", l.empty)
		}
		t := newTable(w, l.headings...)
		for _, item := range page.Items {
			t.row(l.row(item)...)
		}
		if err := t.flush(); err != nil || page.Next == "" {
			return err
		}
		return say(cmd.ErrOrStderr(), "There may be more: raise --limit, or add --cursor %s", page.Next)
	})
}

// command returns a command that takes no arguments and prints the list.
func (l *listing[T]) command(g *globals, use, short string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error { return l.run(g, cmd) },
	}
}

// fetchList follows cursors until it has limit items, since a page can be short.
func fetchList[T any](g *globals, cmd *cobra.Command, r client.Request, limit int) (outbox.Page[T], error) {
	all := outbox.Page[T]{Items: []T{}}
	c, err := g.client()
	for err == nil {
		if limit > 0 {
			r.Query.Set("limit", strconv.Itoa(min(limit-len(all.Items), 1000)))
		}
		var page outbox.Page[T]
		err = c.Do(cmd.Context(), r, &page)
		all.Items, all.Next = append(all.Items, page.Items...), page.Next
		if page.Next == "" || len(all.Items) >= limit {
			break
		}
		r.Query.Set("cursor", page.Next)
	}
	return all, err
}

// completeFrom offers the items of a list, and nothing if the server is not there.
func completeFrom[T any](g *globals, path string, choice func(T) (value, description string)) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		defer giveUpAfter(cmd, 3*time.Second)()
		page, _ := fetch[outbox.Page[T]](g, cmd, client.Request{Path: path})
		var choices []cobra.Completion
		for _, item := range page.Items {
			value, description := choice(item)
			choices = append(choices, cobra.CompletionWithDesc(plain(value), plain(description)))
		}
		return choices, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveKeepOrder
	}
}

func completeFlag(cmd *cobra.Command, name string, complete cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(name, complete); err != nil {
		panic(err) // the flag's name is misspelt
	}
}

// onID returns a command whose one argument is an id.
func onID(use, short string, complete cobra.CompletionFunc, run func(cmd *cobra.Command, id string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: exactly(1),
		RunE: func(cmd *cobra.Command, args []string) error { return run(cmd, args[0]) },
		ValidArgsFunction: func(cmd *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return complete(cmd, args, prefix)
		},
	}
}

// exactly is cobra.ExactArgs with an error that shows what is wanted.
func exactly(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}
