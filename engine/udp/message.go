package udp

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// message is the kernel's mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// envelope holds what a message points to, apart from its data.
type envelope struct {
	control [24]uint64 // words, for alignment
	name    sockaddr
}

func (m *message) point(e *envelope) {
	m.Name = (*byte)(unsafe.Pointer(&e.name))
	m.Control = (*byte)(unsafe.Pointer(&e.control))
}

// expect readies a message for the kernel to fill.
func (m *message) expect() {
	m.Namelen = unix.SizeofSockaddrInet6
	m.SetControllen(int(unsafe.Sizeof(envelope{}.control)))
}

// transfer calls sendmmsg or recvmmsg. Neither blocks, so the Go scheduler need not know.
func transfer(call uintptr, fd int, messages []message, flags int) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])),
		uintptr(len(messages)), uintptr(flags), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// addControl appends a control message to one going out.
func addControl[T any](m *message, level, kind int32, value T) {
	size := int(unsafe.Sizeof(value))
	header := (*unix.Cmsghdr)(unsafe.Add(unsafe.Pointer(m.Control), m.Controllen))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	*valueOf[T](header) = value
	m.SetControllen(int(m.Controllen) + unix.CmsgSpace(size))
}

// controls yields the control messages that the kernel wrote.
func (m *message) controls(yield func(*unix.Cmsghdr) bool) {
	for at := 0; at+unix.SizeofCmsghdr <= int(m.Controllen); {
		header := (*unix.Cmsghdr)(unsafe.Add(unsafe.Pointer(m.Control), at))
		if header.Len < unix.SizeofCmsghdr || !yield(header) {
			return
		}
		at += unix.CmsgSpace(int(header.Len) - unix.SizeofCmsghdr)
	}
}

func is(header *unix.Cmsghdr, level, kind int32) bool {
	return header.Level == level && header.Type == kind
}

func valueOf[T any](header *unix.Cmsghdr) *T {
	return (*T)(unsafe.Add(unsafe.Pointer(header), unix.SizeofCmsghdr))
}
