// Package demo runs a small CMS, the real sidecar in front of it and a
// receiver, all in one process and with no set-up.
package demo

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/sidehook/sidehook/deliver"
	"github.com/sidehook/sidehook/internal/client"
	"github.com/sidehook/sidehook/internal/config"
	"github.com/sidehook/sidehook/internal/receiver"
	"github.com/sidehook/sidehook/internal/server"
)

//go:embed config.yaml
var configTemplate string

// Options say how to run the demo.
type Options struct {
	Server server.Options
	Out    io.Writer
	// Once ends the demo after its own edits.
	Once bool
}

type demo struct {
	out      io.Writer
	arrivals chan receiver.Request

	siteURL, adminURL, token, configFile string
}

// Run runs the demo until ctx ends, and then removes all that it stored.
func Run(ctx context.Context, opts Options) error {
	dir, err := os.MkdirTemp("", "sidehook-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	d := &demo{out: opts.Out, arrivals: make(chan receiver.Request), token: "demo_" + rand.Text(), configFile: filepath.Join(dir, "config.yaml")}
	stopPeers, err := d.startPeers(ctx)
	if err != nil {
		return err
	}
	defer stopPeers()
	sidecar, err := server.Start(ctx, config.Source{File: d.configFile, IgnoreEnvironment: true}, opts.Server)
	if err != nil {
		return err
	}
	d.siteURL, d.adminURL = "http://"+sidecar.SiteAddr(), sidecar.AdminURL()

	var (
		running    sync.WaitGroup
		sidecarErr error
	)
	running.Go(func() {
		sidecarErr = sidecar.Run(ctx, nil)
		cancel()
	})
	if err = d.tour(ctx); err == nil && !opts.Once {
		err = d.stay(ctx)
	}
	if ctx.Err() != nil {
		err = nil // interrupted
	}
	cancel()
	running.Wait()
	return errors.Join(err, sidecarErr)
}

// startPeers starts the CMS and the receiver, and writes the config that joins them.
func (d *demo) startPeers(ctx context.Context) (stop func(), err error) {
	secret := deliver.GenerateSecret()
	cmsURL, stopCMS, err := serve(newCMS())
	if err != nil {
		return nil, err
	}
	receiverURL, stopReceiver, err := serve(receiver.New(secret, func(r receiver.Request) {
		select {
		case d.arrivals <- r:
		case <-ctx.Done():
		}
	}))
	if err != nil {
		stopCMS()
		return nil, err
	}
	stop = func() { stopCMS(); stopReceiver() }
	text := strings.NewReplacer("$CMS", cmsURL, "$RECEIVER", receiverURL, "$SECRET", secret, "$TOKEN", d.token).Replace(configTemplate)
	if err := os.WriteFile(d.configFile, []byte(text), 0o600); err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

func serve(h http.Handler) (url string, stop func(), err error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	s := &http.Server{Handler: h, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = s.Serve(l) }() // the tour fails if it stops early
	return "http://" + l.Addr().String(), func() { s.Close() }, nil
}

// stay prints what to try, and then each webhook that arrives.
func (d *demo) stay(ctx context.Context) error {
	link, err := client.New(d.adminURL, d.token).SignInLink(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(d.out, `Your turn. Webhooks are printed here as they arrive; Ctrl-C stops the demo and removes its data.

  Edit the site   %s/   (log in as %s, password %s)
  Dashboard       %s   (the link works once)
  Its config      %s   (reloaded when you save it)
  Send an event   curl -H 'Authorization: Bearer %s' -d '{"type":"deployment.completed","data":{"version":"1.4.0"}}' %s/api/v1/events

`, d.siteURL, username, password, link, d.configFile, d.token, d.adminURL)
	for {
		select {
		case arrival := <-d.arrivals:
			fmt.Fprintf(d.out, "%v\n\n", arrival)
		case <-ctx.Done():
			return nil
		}
	}
}
