// Package frametest builds frames and captures for tests, with gopacket's
// encoders where it has them, so that the project's decoders meet code that is
// not their own. Only tests may import it.
package frametest

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Packet is some bytes, and the EtherType that announces them.
type Packet struct {
	Type layers.EthernetType
	Data []byte
}

// Wrap puts a packet inside another.
type Wrap func(Packet) Packet

const typeBridged = layers.EthernetTypeTransparentEthernetBridging

func encode(t layers.EthernetType, payload []byte, headers ...gopacket.SerializableLayer) Packet {
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buffer, options, append(headers, gopacket.Payload(payload))...); err != nil {
		panic(err)
	}
	return Packet{t, buffer.Bytes()}
}

// IP returns an IPv4 or IPv6 packet, as the addresses are. transport may be nil.
func IP(from, to string, protocol layers.IPProtocol, transport gopacket.SerializableLayer, payload []byte) Packet {
	source, destination := net.ParseIP(from), net.ParseIP(to)
	t, ip := layers.EthernetTypeIPv6, gopacket.SerializableLayer(&layers.IPv6{Version: 6, HopLimit: 9, NextHeader: protocol, SrcIP: source, DstIP: destination})
	if source.To4() != nil {
		t, ip = layers.EthernetTypeIPv4, &layers.IPv4{Version: 4, TTL: 9, Id: 100, Protocol: protocol, SrcIP: source, DstIP: destination}
	}
	if transport == nil {
		return encode(t, payload, ip)
	}
	type summed interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}
	if s, ok := transport.(summed); ok {
		_ = s.SetNetworkLayerForChecksum(ip.(gopacket.NetworkLayer)) // Both versions are known to it.
	}
	return encode(t, payload, ip, transport)
}

// Ethernet gives a packet an Ethernet header, without padding.
func Ethernet(p Packet) Packet {
	return Packet{typeBridged, slices.Concat([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}, words(int(p.Type)), p.Data)}
}

func words(values ...int) (out []byte) {
	for _, v := range values {
		out = binary.BigEndian.AppendUint16(out, uint16(v))
	}
	return out
}

func udp(from, to string, port layers.UDPPort, parts ...[]byte) Packet {
	return IP(from, to, layers.IPProtocolUDP, &layers.UDP{SrcPort: 50000, DstPort: port}, slices.Concat(parts...))
}

func gre(header layers.GRE, parts ...[]byte) Packet {
	return IP("198.51.100.1", "198.51.100.2", layers.IPProtocolGRE, &header, slices.Concat(parts...))
}

// bare returns an IP packet: p itself, or p in GRE.
func bare(p Packet) (ip Packet, protocol layers.IPProtocol, ppp int) {
	switch p.Type {
	case layers.EthernetTypeIPv6:
		return p, layers.IPProtocolIPv6, 0x57
	case layers.EthernetTypeIPv4:
		return p, layers.IPProtocolIPv4, 0x21
	}
	return bare(gre(layers.GRE{Protocol: p.Type}, p.Data))
}

// Wraps returns each encapsulation by name. id becomes its tag, label or number.
func Wraps(id int) map[string]Wrap {
	label := func(data []byte) Packet {
		return encode(layers.EthernetTypeMPLSUnicast, data, &layers.MPLS{Label: 16}, &layers.MPLS{Label: uint32(id), StackBottom: true})
	}
	return map[string]Wrap{
		"VLAN": func(p Packet) Packet {
			return encode(layers.EthernetTypeDot1Q, p.Data, &layers.Dot1Q{VLANIdentifier: uint16(id), Type: p.Type})
		},
		"QinQ": func(p Packet) Packet {
			return Packet{layers.EthernetTypeQinQ, append(words(id, int(p.Type)), p.Data...)}
		},
		"MPLS":       func(p Packet) Packet { ip, _, _ := bare(p); return label(ip.Data) },
		"pseudowire": func(p Packet) Packet { return label(append(words(0, 0), Ethernet(p).Data...)) },
		"PPPoE": func(p Packet) Packet {
			ip, _, ppp := bare(p)
			return encode(layers.EthernetTypePPPoESession, append(words(ppp), ip.Data...), &layers.PPPoE{Version: 1, Type: 1, SessionId: uint16(id)})
		},
		"SNAP": func(p Packet) Packet {
			return Packet{0x8870, slices.Concat(words(0xaaaa, 0x0300, 0, 0x8100, id, int(p.Type)), p.Data)}
		},
		"GRE": func(p Packet) Packet {
			return gre(layers.GRE{ChecksumPresent: true, KeyPresent: true, Key: uint32(id), Protocol: p.Type}, p.Data)
		},
		"NVGRE": func(p Packet) Packet {
			return gre(layers.GRE{KeyPresent: true, Key: uint32(id << 8), Protocol: typeBridged}, Ethernet(p).Data)
		},
		"ERSPAN II": func(p Packet) Packet {
			return gre(layers.GRE{SeqPresent: true, Protocol: 0x88be}, words(0x1000, id, 0, 0), Ethernet(p).Data)
		},
		"ERSPAN III": func(p Packet) Packet {
			return gre(layers.GRE{Protocol: 0x22eb}, words(0x2000, id, 0, 0, 0, 1, 0, 0, 0, 0), Ethernet(p).Data)
		},
		"VXLAN": func(p Packet) Packet {
			return udp("198.51.100.1", "198.51.100.2", 4789, encode(0, Ethernet(p).Data, &layers.VXLAN{ValidIDFlag: true, VNI: uint32(id)}).Data)
		},
		"Geneve": func(p Packet) Packet {
			return udp("2001:db8:f::1", "2001:db8:f::2", 6081, words(0x0200, int(typeBridged), id>>8, id<<8, 0x0102, 0x8001, 7, 7), Ethernet(p).Data)
		},
		"GTP-U": func(p Packet) Packet {
			ip, _, _ := bare(p)
			return udp("198.51.100.1", "198.51.100.2", 2152, words(0x34ff, 8+len(ip.Data), 0, id, 0, 0x85, 0x0110, 0x0900), ip.Data)
		},
		"L2TP": func(p Packet) Packet {
			ip, _, ppp := bare(p)
			return udp("198.51.100.1", "198.51.100.2", 1701, words(0x4002, 12+len(ip.Data), 1, id, 0xff03, ppp), ip.Data)
		},
		"IP in IPv4": func(p Packet) Packet {
			ip, protocol, _ := bare(p)
			return IP("198.51.100.1", net.IPv4(203, 0, 113, byte(id)).String(), protocol, nil, ip.Data)
		},
		"IP in IPv6 options": func(p Packet) Packet {
			ip, protocol, _ := bare(p)
			options := words(44<<8, 0x0104, 0, 0, int(protocol)<<8, 0, 0, 1) // then a fragment header for a whole packet
			return IP("2001:db8:f::1", net.IP(words(0x2001, 0xdb8, 0, 0, 0, 0, 0, id)).String(), layers.IPProtocolIPv6Destination, nil, append(options, ip.Data...))
		},
	}
}

// Record is a frame, and its time in a capture.
type Record struct {
	At    time.Duration
	Frame []byte
}

// Capture returns a pcap file that keeps at most snap bytes of each frame.
func Capture(link layers.LinkType, snap int, records ...Record) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriterNanos(&file)
	_ = w.WriteFileHeader(uint32(snap), link) // A buffer takes everything.
	for _, r := range records {
		kept := r.Frame[:min(len(r.Frame), snap)]
		_ = w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0).Add(r.At), CaptureLength: len(kept), Length: len(r.Frame)}, kept)
	}
	return file.Bytes()
}
