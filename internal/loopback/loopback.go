// Package loopback knows which hosts are this machine, and lets pages there call the sandbox.
package loopback

import "net/netip"

// Is reports whether host, which has no port, is a loopback name or address.
func Is(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && addr.IsLoopback()
}
