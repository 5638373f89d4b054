// Package fakenic is a made-up NIC for the tests of package dpdk. It takes the
// place of DPDK's driver calls, so nothing but a test may import it. There is
// one such NIC at a time, and it needs the build tag dpdk.
package fakenic
