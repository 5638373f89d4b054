package overssh

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/engine/port"
	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/congestion"
)

const (
	// queued is the packets that wait in each direction.
	queued = 2 * port.Batch
	// heartbeat is how often an idle end sends an empty frame.
	heartbeat = 5 * time.Second
	// drainWait bounds Close's wait for the last packets to be taken.
	drainWait = time.Second
)

// Peer stands for the other end of a Pipe, which has no address.
var Peer = netip.MustParseAddrPort("127.0.0.1:22")

// errEnded counts as a lost link, which is worth another try.
var errEnded = fmt.Errorf("%w: ssh ended", transport.ErrTimeout)

// Pipe is a port.Port on a byte stream. Each packet follows its length in two bytes.
type Pipe struct {
	opened time.Time
	heard  atomic.Int64 // on Now's clock
	wake   chan struct{}
	timer  *time.Timer

	// Each direction's buffers go round: from free, through a queue, and back.
	arrivals, freeIn    chan []byte
	departures, freeOut chan []byte
	polled, lent        [][]byte

	ended, closing, drained chan struct{}
	closeOnce               sync.Once
}

func newPipe(in *bufio.Reader, out io.WriteCloser) *Pipe {
	queue := func() chan []byte { return make(chan []byte, queued) }
	p := &Pipe{
		opened: time.Now(), wake: make(chan struct{}, 1), timer: time.NewTimer(0),
		arrivals: queue(), freeIn: queue(), departures: queue(), freeOut: queue(),
		ended: make(chan struct{}), closing: make(chan struct{}), drained: make(chan struct{}),
	}
	for range queued {
		p.freeIn <- make([]byte, packet.MaxMTU)
		p.freeOut <- make([]byte, packet.MaxMTU)
	}
	go p.read(in)
	go p.write(out)
	return p
}

func (p *Pipe) read(in *bufio.Reader) {
	defer p.Wake()
	defer close(p.ended)
	var header [2]byte
	for {
		_, err := io.ReadFull(in, header[:])
		size := int(binary.BigEndian.Uint16(header[:]))
		if err != nil || size > packet.MaxMTU {
			return
		}
		if p.heard.Store(int64(p.Now())); size == 0 {
			continue
		}
		select {
		case buffer := <-p.freeIn:
			if _, err := io.ReadFull(in, buffer[:size]); err != nil {
				return
			}
			p.arrivals <- buffer[:size]
			p.Wake()
		case <-p.closing:
			_, _ = io.Copy(io.Discard, in) // so that the other end is not kept from exiting
			return
		}
	}
}

// write goes on after an error, which the reader will meet as the stream's end.
func (p *Pipe) write(out io.WriteCloser) {
	defer close(p.drained)
	defer out.Close()
	buffered := bufio.NewWriterSize(out, 64<<10)
	for tick := time.Tick(heartbeat); ; {
		var data []byte
		select {
		case data = <-p.departures:
		case <-tick:
		case <-p.closing:
			if len(p.departures) == 0 {
				return
			}
			continue
		}
		_, _ = buffered.Write(binary.BigEndian.AppendUint16(buffered.AvailableBuffer(), uint16(len(data))))
		if _, _ = buffered.Write(data); data != nil {
			p.freeOut <- data[:cap(data)]
		}
		if len(p.departures) == 0 {
			_ = buffered.Flush()
		}
		if len(p.freeOut) == port.Batch/2 { // a full queue has room again
			p.Wake()
		}
	}
}

// Ended is closed at the end of the incoming stream.
func (p *Pipe) Ended() <-chan struct{} { return p.ended }

// Silence is how long nothing has come, not even a heartbeat.
func (p *Pipe) Silence() time.Duration { return p.Now().Sub(units.Time(p.heard.Load())) }

// Info implements port.Port.
func (p *Pipe) Info() port.Info { return port.Info{IO: "ssh", Pacing: "tcp", MTU: packet.MaxMTU} }

// Now implements port.Port.
func (p *Pipe) Now() units.Time { return units.Time(time.Since(p.opened)) }

// Reserve implements port.Port.
func (p *Pipe) Reserve(out []packet.Packet) int {
	for len(p.lent) < len(out) && len(p.freeOut) > 0 {
		p.lent = append(p.lent, <-p.freeOut)
	}
	n := min(len(out), len(p.lent))
	for i := range n {
		out[i] = packet.Packet{Data: p.lent[i]}
	}
	return n
}

// Send implements port.Port. With no lookahead, every packet is due.
func (p *Pipe) Send(out []packet.Packet) error {
	for i := range out {
		p.departures <- out[i].Data
	}
	p.lent = p.lent[:copy(p.lent, p.lent[len(out):])]
	return nil
}

// Poll implements port.Port.
func (p *Pipe) Poll(in []packet.Packet, _ []packet.Departure) (arrived, departed int, err error) {
	for _, buffer := range p.polled {
		p.freeIn <- buffer[:cap(buffer)]
	}
	p.polled = p.polled[:0]
	select {
	case <-p.ended:
		if len(p.arrivals) == 0 {
			return 0, 0, errEnded
		}
		p.Wake()
	default:
	}
	for now := p.Now(); arrived < len(in) && len(p.arrivals) > 0; arrived++ {
		in[arrived] = packet.Packet{Data: <-p.arrivals, Peer: Peer, At: now}
		p.polled = append(p.polled, in[arrived].Data)
	}
	return arrived, 0, nil
}

// Wait implements port.Port.
func (p *Pipe) Wait(until units.Time) {
	p.timer.Reset(until.Sub(p.Now()))
	select {
	case <-p.wake:
	case <-p.timer.C:
	}
}

// Wake implements port.Port.
func (p *Pipe) Wake() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// Close ends the outgoing stream. It may be called twice.
func (p *Pipe) Close() error {
	p.closeOnce.Do(func() {
		close(p.closing)
		select {
		case <-p.drained:
		case <-time.After(drainWait):
		}
	})
	return nil
}

// Config suits a Pipe. TCP controls congestion and rides out an outage, and a second controller on top would fight it.
func Config() transport.Config {
	return transport.Config{
		Controller:       func() congestion.Controller { return unpaced{} },
		HandshakeTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
	}
}

// unpaced keeps more in flight than ssh's own window of 2 MiB.
type unpaced struct{}

func (unpaced) Sent(*congestion.Packet, *congestion.Path) units.Rate       { return 400 * units.Gbps }
func (unpaced) Resolved(units.Time, []congestion.Packet, *congestion.Path) {}
func (unpaced) Stalled(units.Time, *congestion.Path)                       {}
func (unpaced) Window(*congestion.Path) units.Bytes                        { return 8 * units.MiB }
