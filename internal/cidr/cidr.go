// Package cidr reads and matches the lists of networks in a config.
package cidr

import (
	"fmt"
	"net/netip"
	"slices"
)

// Parse reads a range such as 10.0.0.0/8, or one address. IPv4 that is written
// as IPv6 comes out as IPv4.
func Parse(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
		p, err = addr.WithZone("").Prefix(addr.BitLen())
	}
	if err != nil {
		return p, fmt.Errorf("%q is not an IP address or a range such as 10.0.0.0/8", text)
	}
	if p.Addr().Is4In6() && p.Bits() >= 96 {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return p, nil
}

// Contain reports whether addr, which must be unmapped and have no zone, is in one of the networks.
func Contain(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(p netip.Prefix) bool { return p.Contains(addr) })
}
