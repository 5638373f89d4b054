package transport

import (
	"bytes"
	"encoding/hex"
	"io"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/byteclock/byteclock/internal/packet"
	"github.com/byteclock/byteclock/transport/internal/wire"
)

// fixedRandom gives the chosen bytes, and then any.
func fixedRandom(chosen ...[]byte) io.Reader {
	return io.MultiReader(bytes.NewReader(bytes.Join(chosen, nil)), rand.NewChaCha8([32]byte{}))
}

// publishedVectors reads the "name = hex" lines of the protocol page, so that the page cannot drift.
func publishedVectors(t *testing.T) func(name string) []byte {
	page, err := os.ReadFile("../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	return func(name string) []byte {
		line := regexp.MustCompile(`(?m)^` + name + ` += ([0-9a-f ]+(?:\n +[0-9a-f ]+)*)$`).FindSubmatch(page)
		if line == nil {
			t.Fatalf("the page has no vector %q", name)
		}
		value, err := hex.DecodeString(strings.Join(strings.Fields(string(line[1])), ""))
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func TestPublishedVectors(t *testing.T) {
	vector := publishedVectors(t)
	expect := func(name string, got []byte) {
		t.Helper()
		if want := vector(name); !bytes.Equal(got, want) {
			t.Errorf("%s:\n got %x\nwant %x", name, got, want)
		}
	}
	key, id := Key{Secret: [32]byte(vector("key"))}, vector("id")
	n := newNetwork(t, 1, func(c *Config) { c.Lane, c.Stamp = id[0], packet.StampKernel })
	n.server.SetKeys([]Key{key})
	n.client.config.Rand = fixedRandom(id[1:], []byte{0}, vector("client_ephemeral"))
	n.server.config.Rand = fixedRandom(vector("server_ephemeral"))

	client := n.dial(key)
	message := client.dialer.message
	expect("payload", client.params())
	hello := wire.AppendHello(nil, client.id, wire.Cookie{}, message)
	expect("hello", bytes.TrimRight(hello, "\x00"))
	welcome := n.offer(clientAddress, wire.AppendHello(nil, client.id, n.cookieFor(client.id, message), message))
	expect("welcome", welcome)
	n.client.Receive(n.now, &packet.Packet{Data: vector("welcome"), Peer: serverAddress})
	if !client.Established() {
		t.Fatal("the client does not take the published Welcome")
	}

	server, frames := n.server.byID[client.id], vector("frames")
	expect("client_packet_0", n.sealed(client, frames))
	expect("server_packet_0", n.sealed(server, frames))
	client.flight.next, client.flight.oldest = 1<<21+1, 1<<21+1
	expect("client_packet_2097153", n.sealed(client, frames))
	got := make([]byte, 9)
	n.offer(clientAddress, vector("client_packet_2097153"))
	if size, _ := server.Read(got); string(got[:size]) != "hello" {
		t.Errorf("the server read %q", got[:size])
	}
}
