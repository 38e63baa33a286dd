package proxy

import (
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

const (
	forwardedFor   = "X-Forwarded-For"
	forwardedHost  = "X-Forwarded-Host"
	forwardedProto = "X-Forwarded-Proto"
)

type networks []netip.Prefix

func parseNetworks(texts []string) (networks, error) {
	var all networks
	for _, text := range texts {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%q is not an IP address or a range such as 10.0.0.0/8", text)
		}
		all = append(all, prefix)
	}
	return all, nil
}

func (n networks) contain(addr netip.Addr) bool {
	return slices.ContainsFunc(n, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// setForwarded settles the headers that tell the CMS who is calling. What a
// trusted proxy said stays as it is, since the CMS was set up to read just that.
func setForwarded(r *http.Request, trusted networks) {
	peer := netip.AddrFrom4([4]byte{127, 0, 0, 1}) // a unix socket's peer is on this machine
	if addr, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		peer = addr.Addr().Unmap().WithZone("")
	}
	h, keep, relayed := r.Header, trusted.contain(peer), false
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
