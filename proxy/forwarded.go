package proxy

import (
	"net/http"
	"net/netip"
	"strings"

	"github.com/sidehook/sidehook/internal/cidr"
)

const (
	forwardedFor   = "X-Forwarded-For"
	forwardedHost  = "X-Forwarded-Host"
	forwardedProto = "X-Forwarded-Proto"
)

func parseNetworks(texts []string) (networks []netip.Prefix, err error) {
	networks = make([]netip.Prefix, len(texts))
	for i := 0; i < len(texts) && err == nil; i++ {
		networks[i], err = cidr.Parse(texts[i])
	}
	return networks, err
}

// setForwarded settles the headers that tell the CMS who is calling. What a
// trusted proxy said stays as it is, since the CMS was set up to read just that.
func setForwarded(r *http.Request, trusted []netip.Prefix) {
	peer := netip.AddrFrom4([4]byte{127, 0, 0, 1}) // a unix socket's peer is on this machine
	if addr, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		peer = addr.Addr().Unmap().WithZone("")
	}
	h, keep, relayed := r.Header, cidr.Contain(trusted, peer), false
	for name := range h {
		switch {
		case !isForwarding(name):
		case keep:
			relayed = true
		default:
			delete(h, name)
		}
	}
	if h[forwardedFor] == nil && h["Forwarded"] == nil {
		h[forwardedFor] = []string{peer.String()}
	}
	if r.TLS != nil && h[forwardedProto] == nil {
		h[forwardedProto] = []string{"https"}
	}
	if relayed {
		return // adding "http" could contradict an X-Forwarded-Ssl
	}
	if r.TLS == nil {
		h[forwardedProto] = []string{"http"}
	}
	if r.Host != "" {
		h[forwardedHost] = []string{r.Host}
	}
}

// isForwarding takes a canonical name. CGI cannot tell X_Real_IP from X-Real-IP.
func isForwarding(name string) bool {
	if strings.Contains(name, "_") {
		name = http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
	}
	return strings.HasPrefix(name, "X-Forwarded-") || name == "Forwarded" || name == "X-Real-Ip"
}
