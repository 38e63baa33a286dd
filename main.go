// Command sidehook sits in front of a CMS and turns its writes into signed webhooks.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/sidehook/sidehook/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal stops gracefully; a second one ends the process at once.
	context.AfterFunc(ctx, stop)

	if err := cli.Run(ctx, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "sidehook:", err)
		os.Exit(1)
	}
}
