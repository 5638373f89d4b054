// Package overssh starts byteclock on another host through the system's ssh, and
// hands it a one-time key. The near end runs ssh and reads the resolver; the far
// end uses only its standard input and output. What is left of that channel is a
// packet port, for paths on which UDP is blocked. docs/ssh.md has the protocol.
package overssh

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
)

const (
	// mark starts each end's one line. The number is the version.
	mark = "byteclock-ssh-1:"
	// maxPreamble bounds what a login script may print ahead of it.
	maxPreamble = 64 << 10
)

// Offer is the near end's line.
type Offer struct {
	Key []byte `json:"key"`
	// Port is the UDP port to bind, or zero for the far end to choose.
	Port    uint16 `json:"port,omitempty"`
	Workers int    `json:"workers,omitempty"`
}

// Answer is the far end's line.
type Answer struct {
	// Port is zero if none could be bound, and Problem then says why.
	Port    uint16 `json:"port"`
	Problem string `json:"problem,omitempty"`
	// SSHAddress is where ssh arrived, as the far end sees it, if it knows.
	SSHAddress netip.AddrPort `json:"ssh_address"`
}

func writeLine(w io.Writer, message any) error {
	body, err := json.Marshal(message)
	if err == nil {
		_, err = fmt.Fprintf(w, "\n%s%s\n", mark, body)
	}
	return err
}

var errNoGreeting = errors.New("no greeting")

// readLine skips to the mark, and reads nothing past its line. The reader's buffer must hold maxPreamble.
func readLine(r *bufio.Reader, message any) error {
	for skipped := 0; skipped < maxPreamble; {
		line, err := r.ReadSlice('\n')
		if errors.Is(err, bufio.ErrBufferFull) {
			break
		} else if err != nil {
			return err
		}
		if body, found := bytes.CutPrefix(line, []byte(mark)); found {
			if json.Unmarshal(body, message) != nil {
				return fmt.Errorf("%w that can be read", errNoGreeting) // the decoder's error might quote the key
			}
			return nil
		}
		skipped += len(line)
	}
	return fmt.Errorf("%w in the first %d KiB", errNoGreeting, maxPreamble>>10)
}

// Greet is the far end's part: it reads the offer, has bind take a UDP port, and answers.
func Greet(in io.Reader, out io.WriteCloser, bind func(Offer) (uint16, error)) (key [32]byte, pipe *Pipe, err error) {
	var offer Offer
	buffered := bufio.NewReaderSize(in, maxPreamble)
	if err := readLine(buffered, &offer); err != nil {
		return key, nil, fmt.Errorf("this is the far end of --ssh, and its input had no offer: %w", err)
	}
	if copy(key[:], offer.Key); len(offer.Key) != len(key) || key == [32]byte{} {
		return key, nil, errors.New("the offer has no key")
	}
	var answer Answer
	if answer.Port, err = bind(offer); err != nil {
		answer.Problem = err.Error()
	}
	// The fields are the client's address and port, then the server's.
	if fields := strings.Fields(os.Getenv("SSH_CONNECTION")); len(fields) == 4 {
		answer.SSHAddress, _ = netip.ParseAddrPort(net.JoinHostPort(fields[2], fields[3])) // it stays unknown
	}
	if err := writeLine(out, answer); err != nil {
		return key, nil, err
	}
	return key, newPipe(buffered, out), nil
}
