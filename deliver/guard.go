package deliver

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"

	"github.com/sidehook/sidehook/internal/cidr"
)

// A guard keeps webhooks from reaching addresses that are not public.
type guard struct {
	allowed []netip.Prefix
	lookup  func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

var (
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")

	// reserved is what netip has no test for.
	reserved = prefixes(
		"0.0.0.0/8", "240.0.0.0/4", "198.18.0.0/15", "192.88.99.0/24",
		"100.64.0.0/10",    // carrier NAT, and Alibaba's metadata service
		"192.0.0.0/24",     // protocol assignments, and Oracle's metadata service
		"168.63.129.16/32", // Azure's host agent
		"192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20",
		"2001::/23", "2002::/16", // Teredo and 6to4 tunnel to any IPv4 address
	)
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

func (g guard) check(addr netip.Addr) error {
	addr = addr.WithZone("").Unmap()
	if nat64.Contains(addr) {
		addr = netip.AddrFrom4([4]byte(addr.AsSlice()[12:]))
	}
	var kind string
	switch {
	case cidr.Contain(g.allowed, addr):
		return nil
	case addr.IsLoopback():
		kind = "loopback"
	case addr.IsPrivate():
		kind = "private"
	case addr.IsLinkLocalUnicast():
		kind = "link-local"
	case !addr.IsGlobalUnicast() || cidr.Contain(reserved, addr) || addr.Is6() && !globalIPv6.Contains(addr):
		kind = "reserved"
	default:
		return nil
	}
	return fmt.Errorf("%s is a %s address: to let webhooks reach it, add %s/%d to delivery.allow_networks", addr, kind, addr, addr.BitLen())
}

// control runs on the address that a socket is about to connect to, so no
// answer from DNS can get past it.
func (g guard) control(_, address string, _ syscall.RawConn) error {
	target, err := netip.ParseAddrPort(address)
	if err != nil {
		return err
	}
	return g.check(target.Addr())
}

// checkHost refuses what can be refused without asking DNS.
func (g guard) checkHost(host string) error {
	if strings.EqualFold(strings.TrimSuffix(host, "."), "localhost") && g.check(netip.IPv6Loopback()) != nil {
		host = "127.0.0.1"
	}
	if addr, err := netip.ParseAddr(host); err == nil {
		return g.check(addr)
	}
	return nil
}

// resolve returns an allowed address of host, IPv4 if there is one.
func (g guard) resolve(ctx context.Context, host string) (netip.Addr, error) {
	addrs, err := g.lookup(ctx, "ip", host)
	if err != nil {
		return netip.Addr{}, err
	}
	slices.SortStableFunc(addrs, func(a, b netip.Addr) int { return a.Unmap().BitLen() - b.Unmap().BitLen() })
	for _, addr := range addrs {
		refused := g.check(addr)
		if refused == nil {
			return addr.Unmap(), nil
		}
		err = cmp.Or(err, refused)
	}
	return netip.Addr{}, cmp.Or(err, fmt.Errorf("%s has no address", host))
}
