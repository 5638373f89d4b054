// Package service is the layer between a connection and its job: a client asks for a
// service by name, and the server runs it within its key's rights. It touches its
// connections, the roots that the policy names, and the TCP targets of tunnels.
package service

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
)

// Names of services.
const (
	Bench  = "bench"
	Probe  = "probe"
	Files  = "files"
	Tunnel = "tunnel"
)

// request is the first message on every connection. Unknown fields are ignored.
type request struct {
	Service string `json:"service"`
	// CC and Share choose the controller for what the server sends.
	CC     string          `json:"cc,omitempty"`
	Share  string          `json:"share,omitempty"`
	Params json.RawMessage `json:"params,omitempty"`
	// Lead starts a group. Group joins one, as that Member.
	Lead   bool   `json:"lead,omitempty"`
	Group  string `json:"group,omitempty"`
	Member int    `json:"member,omitempty"`
}

// response is the server's first message. Without an error, the service follows.
type response struct {
	Error string `json:"error,omitempty"`
	Group string `json:"group,omitempty"`
}

// writeMessage sends JSON after its length, which two bytes keep small.
func writeMessage(w io.Writer, message any) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	if len(body) > math.MaxUint16 {
		return errors.New("the request is too long")
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...))
	return err
}

func readMessage(r io.Reader, message any) error {
	var size [2]byte
	if _, err := io.ReadFull(r, size[:]); err != nil {
		return err
	}
	body := make([]byte, binary.BigEndian.Uint16(size[:]))
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	if err := json.Unmarshal(body, message); err != nil {
		return fmt.Errorf("the peer does not speak byteclock's service protocol: %w", err)
	}
	return nil
}
