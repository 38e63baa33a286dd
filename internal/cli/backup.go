package cli

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/internal/units"
	"github.com/sidehook/sidehook/outbox"
)

func newBackupCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy the running server's store to a file",
		Long: "Copy the running server's store to FILE, or to standard output for -. The server goes on\n" +
			"working. FILE is replaced only by a whole copy. It is not encrypted and holds the webhooks' secrets.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := g.client()
			if err != nil {
				return err
			}
			if args[0] == "-" {
				return c.Backup(cmd.Context(), cmd.OutOrStdout())
			}
			size, err := saveBackup(cmd.Context(), c, args[0])
			if err != nil {
				return err
			}
			if g.json {
				return printJSON(cmd.OutOrStdout(), map[string]any{"file": args[0], "size": size})
			}
			return say(cmd.OutOrStdout(), "Wrote %s (%s).", args[0], units.Size(size))
		},
	}
}

// saveBackup replaces path once the new copy is on disk and reads back whole.
func saveBackup(ctx context.Context, c *client.Client, path string) (size int64, err error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return 0, fmt.Errorf("%s is not a file: give a file's name, or - for standard output", path)
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return 0, err
	}
	defer os.Remove(f.Name())
	defer f.Close()
	if err := c.Backup(ctx, f); err != nil {
		return 0, err
	}
	if size, err = f.Seek(0, io.SeekCurrent); err != nil {
		return 0, err
	}
	unzipped, err := gzip.NewReader(io.NewSectionReader(f, 0, size))
	if err == nil {
		_, err = io.Copy(io.Discard, unzipped)
	}
	if err != nil {
		return 0, fmt.Errorf("the backup is not whole: %w", err)
	}
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return 0, err
	}
	return size, os.Rename(f.Name(), path)
}

func newRestoreCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "restore FILE",
		Short: "Make a store from a backup",
		Long: "Make the store in data_dir from FILE, or from standard input for -. Run it as the server's user, with\n" +
			"the server stopped. It never overwrites a store: move data_dir/outbox away first.",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := g.source().LoadLocal()
			if err != nil {
				return err
			}
			in := cmd.InOrStdin()
			if args[0] != "-" {
				f, err := os.Open(args[0])
				if err != nil {
					return err
				}
				defer f.Close()
				in = f
			}
			if err := outbox.Restore(cfg.OutboxDir(), interruptible{cmd.Context(), in}); err != nil {
				return err
			}
			if g.json {
				return printJSON(cmd.OutOrStdout(), map[string]string{"dir": cfg.OutboxDir()})
			}
			return say(cmd.OutOrStdout(), "Restored %s. What was undelivered then is sent when sidehook starts.", cfg.OutboxDir())
		},
	}
}

// interruptible lets Ctrl-C end a long read.
type interruptible struct {
	ctx context.Context
	r   io.Reader
}

func (i interruptible) Read(p []byte) (int, error) {
	if err := i.ctx.Err(); err != nil {
		return 0, err
	}
	return i.r.Read(p)
}
