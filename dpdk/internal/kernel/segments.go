package kernel

import (
	"encoding/binary"
	"hash/maphash"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	virtioHeader = 10
	// A frame is known by this much of its start, which reaches into the payload.
	keyBytes = 96
	keptKeys = 4096
)

// Segments knows where to cut UDP super-packets. A peer's GSO send crosses a
// veth whole, and net_af_packet passes it on without its segment size. A second
// socket on the interface gets that size with the first bytes of each frame.
// Having been opened later, it is served first.
type Segments struct {
	mutex         sync.Mutex
	socket        int
	seed          maphash.Seed
	recent, older map[uint64]uint16
	buffer        [virtioHeader + keyBytes]byte
}

// WatchSegments starts to listen on an interface.
func WatchSegments(index int) (*Segments, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	if err := listen(socket, index); err != nil {
		_ = unix.Close(socket)
		return nil, err
	}
	return &Segments{
		socket: socket, seed: maphash.MakeSeed(),
		recent: make(map[uint64]uint16, keptKeys), older: make(map[uint64]uint16, keptKeys),
	}, nil
}

func listen(socket, index int) error {
	const (
		loadByte = unix.BPF_LD | unix.BPF_B | unix.BPF_ABS
		jumpIf   = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	)
	// Keep what has UDP's number where IPv4 or IPv6 would put it.
	filter := []unix.SockFilter{
		{Code: loadByte, K: 14 + 9},
		{Code: jumpIf, K: unix.IPPROTO_UDP, Jt: 2},
		{Code: loadByte, K: 14 + 6},
		{Code: jumpIf, K: unix.IPPROTO_UDP, Jf: 1},
		{Code: unix.BPF_RET, K: keyBytes},
		{Code: unix.BPF_RET},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if err := unix.SetsockoptSockFprog(socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &program); err != nil {
		return err
	}
	if err := unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		return err
	}
	// These only save work and widen the queue.
	_ = unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	if unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) != nil {
		_ = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_RCVBUF, 64<<20)
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return unix.Bind(socket, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index})
}

func (s *Segments) key(frame []byte) uint64 {
	return maphash.Bytes(s.seed, frame[:min(len(frame), keyBytes)])
}

// Update learns of the frames that have arrived so far.
func (s *Segments) Update() {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for range keptKeys {
		n, err := unix.Read(s.socket, s.buffer[:])
		if err != nil || n < virtioHeader {
			return
		}
		if s.buffer[1] != unix.VIRTIO_NET_HDR_GSO_UDP_L4 {
			continue
		}
		if len(s.recent) == keptKeys {
			s.recent, s.older = s.older, s.recent
			clear(s.recent)
		}
		s.recent[s.key(s.buffer[virtioHeader:n])] = binary.NativeEndian.Uint16(s.buffer[4:])
	}
}

// Size returns the payload size of a frame's segments, or zero if it is one packet.
func (s *Segments) Size(frame []byte) int {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if len(s.recent) == 0 {
		return 0
	}
	key := s.key(frame)
	if size, found := s.recent[key]; found {
		return int(size)
	}
	return int(s.older[key])
}

// Close stops listening.
func (s *Segments) Close() error { return unix.Close(s.socket) }
