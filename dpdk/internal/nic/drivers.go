package nic

import "strings"

// Progress is what shows how far a NIC has got through the frames that it was
// given. The byte clock needs it, to keep to the NIC's pace.
type Progress int

const (
	// NoProgress means that nothing does.
	NoProgress Progress = iota
	// ByCounters is the MAC's count of bytes sent, from rte_eth_stats_get.
	ByCounters
	// ByDescriptors is rte_eth_tx_descriptor_status.
	ByDescriptors
)

// traits is what is known of a driver beyond what it reports. The zero value,
// which an unlisted driver gets, is a NIC of which nothing is assumed.
type traits struct {
	// software: a program on this host, with no wire.
	software bool
	// sharesWire: others send on its wire, or its speed is made up.
	sharesWire bool
	// partialChecksums: the kernel's packets come with checksums unfinished and no flag to say so.
	partialChecksums bool
	// passesPause: it sends PAUSE frames that software has built.
	passesPause bool
	progress    Progress
	// ownClock: rte_eth_read_clock reads the clock that stamps and schedules frames.
	ownClock bool
	// costlyStamps: receive stamps cost too much to use unasked.
	costlyStamps bool
	// startClock: the clock that stamps stands still until rte_eth_timesync_enable.
	startClock bool
	// extraRings: it fills this many more receive rings than it is asked for.
	extraRings int
	// softwareSums: its transmit checksum offload is not to be relied on.
	softwareSums bool
	// sharedMemory: frames reach the peer through memory, where nothing damages them.
	sharedMemory bool
}

// drivers is keyed by DPDK's name for a driver, less "net_". The reasons are
// from the drivers' source, at releases 22.11 and 26.07.
var drivers = map[string]traits{
	// Intel's drivers answer tx_descriptor_status from slots 0, 32, 64, but have
	// the NIC write back only 31, 63, 95. Their statistics are the MAC's own.
	"ixgbe":     {progress: ByCounters, passesPause: true}, // it filters PAUSE only from virtual functions
	"e1000_igb": {progress: ByCounters, passesPause: true}, // it has no filter on what is sent
	"i40e":      {progress: ByCounters},                    // it installs a filter that drops PAUSE
	"e1000_em":  {progress: ByCounters},                    // nothing shows that PAUSE passes
	"igc":       {progress: ByCounters},                    // its read_clock may not be the clock that stamps
	// Stamps turn off vector receive, and starting their clock resets it for
	// every port of the card. From 25.07, read_clock gives the host's time, and
	// until 26.03 send-on-timestamp is offered though only an E830 accepts it.
	"ice": {progress: ByCounters, passesPause: true, costlyStamps: true, startClock: true},

	// Its statistics count frames as they are queued, but it knows how many are unsent.
	"mlx5_pci":       {progress: ByDescriptors, ownClock: true},
	"mlx5_auxiliary": {sharesWire: true, ownClock: true}, // a sub-function of a port
	// Its statistics come from the firmware, and its descriptor status counts
	// from the other end of the ring. It may flag a stamp that it never wrote.
	"bnxt": {},

	// Virtual functions. Those of mlx5 and bnxt are known from sysfs instead.
	"iavf":         {sharesWire: true, costlyStamps: true}, // reading a stamp can wait for the physical function
	"ice_dcf":      {sharesWire: true},
	"ixgbe_vf":     {sharesWire: true},
	"e1000_igb_vf": {sharesWire: true},

	// Hypervisors' devices.
	"virtio":  {sharesWire: true},
	"vmxnet3": {sharesWire: true, extraRings: 1},      // one ring for the start of a frame and one for the rest
	"ena":     {sharesWire: true, softwareSums: true}, // it offers UDP checksums if either IP version has them
	"gve":     {sharesWire: true},
	"netvsc":  {sharesWire: true},
	"mana":    {sharesWire: true},
	// Several ports under one name.
	"bonding":  {sharesWire: true},
	"failsafe": {sharesWire: true},

	// Virtual ports. Four of them stand on an interface of the kernel's.
	"af_packet":   {software: true, passesPause: true, partialChecksums: true},
	"af_xdp":      {software: true, passesPause: true, partialChecksums: true},
	"tap":         {software: true, passesPause: true, partialChecksums: true},
	"pcap":        {software: true, passesPause: true, partialChecksums: true},
	"memif":       {software: true, passesPause: true, sharedMemory: true},
	"ring":        {software: true, passesPause: true},
	"null":        {software: true, passesPause: true},
	"vhost":       {software: true, passesPause: true},
	"virtio_user": {software: true, passesPause: true},
}

func (d Device) driver() string { return strings.TrimPrefix(d.Driver, "net_") }

func (d Device) traits() traits { return drivers[d.driver()] }

// Software reports whether the device is a program on this host, with no wire.
func (d Device) Software() bool { return d.traits().software }

// OwnsWire reports whether the device sends at its link's rate, and alone.
func (d Device) OwnsWire() bool {
	// Drivers for virtual functions that are not listed still end in "vf".
	return !d.Software() && !d.traits().sharesWire && !d.PCI.VirtualFunction && !strings.HasSuffix(d.Driver, "vf")
}

// OwnClock reports whether the clock that the driver reads is known to be the
// one that stamps frames.
func (d Device) OwnClock() bool { return d.traits().ownClock }
