package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sidehook/sidehook/internal/ctxtime"
	"github.com/sidehook/sidehook/outbox"
	"github.com/sidehook/sidehook/outbox/internal/shared"
)

const (
	requestTimeout = 3 * time.Second
	// firstTryWait spares a normal start the errors of a link that is almost up.
	firstTryWait = 250 * time.Millisecond
	// checkEvery bounds how long a lost notice of a change, or streams that were
	// deleted or restored under a live connection, go unnoticed.
	checkEvery = 30 * time.Second
	// leastPayload is NATS's default max_payload, and fits the largest event.
	leastPayload = 1 << 20
)

// A link is the connection, with streams and buckets that are known to exist.
type link struct {
	names
	nc *nats.Conn
	js jetstream.JetStream

	// life ends if the streams turn out to be new ones, whose sequence numbers
	// mean something else.
	life  context.Context
	end   context.CancelFunc
	marks []mark // by stream, at the latest check; stayConnected's own

	webhooks, shared, keys, activity jetstream.KeyValue
	known                            webhookCache
}

// A mark tells a stream from another of its name, and from an older copy of itself.
type mark struct {
	created time.Time
	last    uint64
}

func (m mark) continues(old mark) bool { return m.created.Equal(old.created) && m.last >= old.last }

// link returns the link, or why there is none to use.
func (o *Outbox) link(ctx context.Context) (*link, error) {
	select {
	case <-o.firstTry.Done():
		return o.linkNow()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (o *Outbox) linkNow() (*link, error) {
	if o.life.Err() != nil {
		return nil, outbox.ErrClosed
	}
	if l := o.current.Load(); l != nil && l.nc.IsConnected() {
		return l, nil
	}
	return nil, fmt.Errorf("%w: NATS is out of reach", outbox.ErrUnavailable)
}

// unavailable marks a failure of the cluster.
func unavailable(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: NATS: %w", outbox.ErrUnavailable, err)
}

func (o *Outbox) stayConnected(opts nats.Options, every time.Duration, tried func()) {
	defer tried()
	trouble := troubleLog{log: o.log, bad: "NATS is out of reach: events are kept on this node meanwhile", good: "connected to NATS"}
	connected := make(chan struct{}, 1)
	opts.ConnectedCB = func(*nats.Conn) { shared.Nudge(connected) }
	opts.ReconnectedCB = opts.ConnectedCB
	opts.DisconnectedErrCB = func(_ *nats.Conn, err error) {
		if err != nil && o.life.Err() == nil {
			trouble.note(err)
			tried()
		}
	}
	opts.ReconnectErrCB = opts.DisconnectedErrCB
	opts.AsyncErrorCB = func(_ *nats.Conn, _ *nats.Subscription, err error) { o.log.Warn("NATS reports an error", "error", err) }

	nc, err := opts.Connect()
	for ; err != nil; nc, err = opts.Connect() {
		if trouble.note(err); !ctxtime.Sleep(o.life, time.Second) {
			return
		}
	}
	defer nc.Close()
	// Neither fails with these arguments on a connection that we have not closed.
	js, _ := jetstream.New(nc, jetstream.WithDefaultTimeout(requestTimeout), jetstream.WithPublishAsyncTimeout(requestTimeout))
	_, _ = nc.Subscribe(names(o.config.Name).changed(), func(*nats.Msg) { o.changes.Notify() })

	for o.life.Err() == nil {
		wait := time.Second
		if nc.IsConnected() {
			err := o.setUp(nc, js)
			if o.life.Err() == nil {
				trouble.note(err)
			}
			if tried(); err == nil {
				wait = every
			}
		}
		select {
		case <-connected:
		case <-time.After(wait):
		case <-o.life.Done():
		}
	}
}

// setUp makes sure of the streams, and puts a link in place.
func (o *Outbox) setUp(nc *nats.Conn, js jetstream.JetStream) error {
	var major, minor int
	if _, err := fmt.Sscanf(nc.ConnectedServerVersion(), "%d.%d", &major, &minor); err == nil && major == 2 && minor < 11 {
		return fmt.Errorf("the server has version %s, and sidehook needs 2.11 or later", nc.ConnectedServerVersion())
	}
	if nc.MaxPayload() < leastPayload {
		return fmt.Errorf("the server's max_payload is %d, and sidehook needs %d, the default", nc.MaxPayload(), leastPayload)
	}
	l := &link{names: names(o.config.Name), nc: nc, js: js}
	if err := l.ensureAll(o.life, o.config.Replicas); err != nil {
		return err
	}
	if old := o.current.Load(); old != nil && slices.EqualFunc(l.marks, old.marks, mark.continues) {
		old.marks = l.marks
	} else {
		// Before anyone sees the cluster's webhooks and makes up new secrets for ours.
		if err := o.carryWebhooks(o.life, l); err != nil {
			return err
		}
		l.life, l.end = context.WithCancel(o.life)
		if o.current.Store(l); old != nil {
			o.log.Warn("streams in NATS were made anew or set back: some of what they held is gone")
			old.end()
		}
	}
	o.changes.Notify()
	return nil
}

func (l *link) ensureAll(ctx context.Context, wanted int) error {
	replicas := wanted
	if replicas == 0 {
		if replicas = 1; l.nc.ConnectedClusterName() != "" {
			replicas = 3
		}
	}
	for _, config := range l.streams() {
		config.Replicas, config.Metadata = replicas, map[string]string{formatKey: format}
		config.Discard, config.AllowDirect, config.AllowMsgTTL, config.MaxMsgsPerSubject = jetstream.DiscardNew, true, true, 1
		if err := l.ensure(ctx, config.Name, wanted, func() error {
			_, err := l.js.CreateStream(ctx, config)
			return err
		}); err != nil {
			return err
		}
	}
	for i, kv := range []*jetstream.KeyValue{&l.webhooks, &l.shared, &l.keys, &l.activity} {
		config := l.buckets()[i]
		config.Replicas = replicas
		err := l.ensure(ctx, "KV_"+config.Bucket, wanted, func() error {
			_, err := l.js.CreateKeyValue(ctx, config)
			return err
		})
		if err == nil {
			*kv, err = l.js.KeyValue(ctx, config.Bucket)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ensure creates a stream that is missing. Of one that exists it changes only
// too few replicas, so that operators can set limits and placement themselves.
func (l *link) ensure(ctx context.Context, name string, replicas int, create func() error) error {
	stream, err := l.js.Stream(ctx, name)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		if err = create(); err == nil {
			stream, err = l.js.Stream(ctx, name)
		}
	}
	if err != nil {
		return fmt.Errorf("set up stream %s: %w", name, err)
	}
	info := stream.CachedInfo()
	if found, ok := info.Config.Metadata[formatKey]; ok && found != format {
		return fmt.Errorf("stream %s has format %s and this sidehook knows only format %s: run the newer version that made it", name, found, format)
	}
	if info.Cluster != nil && info.Cluster.Leader == "" && info.Config.Replicas > 1 { // so the answer may be out of date
		return fmt.Errorf("stream %s has no leader yet", name)
	}
	l.marks = append(l.marks, mark{info.Created, info.State.LastSeq})
	if info.Config.Replicas < replicas {
		info.Config.Replicas = replicas
		if _, err := l.js.UpdateStream(ctx, info.Config); err != nil {
			return fmt.Errorf("raise the replicas of stream %s: %w", name, err)
		}
	}
	return nil
}
