// Package vmtest tests the Debian package on PCI drivers, in the guest that
// scripts/vm boots. It holds only tests, behind the build tag "vm"; run them
// with "scripts/vm test". They reach the guest only through that script, and
// assert nothing about speed, since every NIC and core is emulated.
package vmtest
