package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"

	"github.com/byteclock/byteclock/engine"
	"github.com/byteclock/byteclock/internal/units"
	"github.com/byteclock/byteclock/transport"
	"github.com/byteclock/byteclock/transport/bulk"
)

// Copy is the account of the file's transfer.
type Copy struct {
	Bytes units.Bytes
	// Elapsed runs from the request until the server has read as many bytes as
	// the file holds. It leaves out the wait for the disk, which is not on the wire's clock.
	Elapsed time.Duration
	Sending transport.Sending
	Steps   []Step
	// Verified says that the copy, read back from its folder, is the file that was made.
	Verified bool

	start units.Time
}

// Step is a short part of the transfer.
type Step struct {
	// End is counted from the transfer's start.
	End time.Duration
	// Carried is the wire rate of what reached the server.
	Carried, Available units.Rate
}

// meteredConn times what the server reads.
type meteredConn struct {
	*engine.Conn
	wire   *wire
	unread units.Bytes
	end    units.Time
}

func (m *meteredConn) Read(into []byte) (int, error) {
	n, err := m.Conn.Read(into)
	if m.unread > 0 {
		m.unread, m.end = m.unread-units.Bytes(n), m.wire.now()
	}
	return n, err
}

func (w *wire) copyFile(ctx context.Context, config Config, client, server *engine.Conn) (Copy, error) {
	folder, err := os.MkdirTemp("", "byteclock-demo-")
	if err != nil {
		return Copy{}, err
	}
	defer os.RemoveAll(folder) //nolint:errcheck // it is a temporary folder
	root, err := os.OpenRoot(folder)
	if err != nil {
		return Copy{}, err
	}
	defer root.Close() //nolint:errcheck // nothing is written through it at Close
	original := filepath.Join(folder, "original")
	want, err := makeFile(ctx, original, config.FileSize, config.Seed)
	if err != nil {
		return Copy{}, err
	}

	start := w.now()
	meter := &meteredConn{Conn: server, wire: w, unread: config.FileSize}
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error {
		_, err := bulk.Serve(groupCtx, meter, bulk.Access{Root: root, Write: true})
		return err
	})
	group.Go(func() error {
		_, err := bulk.Upload(groupCtx, client, []string{original}, "copy", bulk.Options{})
		return err
	})
	if err := group.Wait(); err != nil {
		return Copy{}, err
	}
	got, err := hashFile(filepath.Join(folder, "copy"))
	return Copy{
		Bytes: config.FileSize, Elapsed: meter.end.Sub(start), Sending: client.Stats().Local,
		Verified: got == want, start: start,
	}, err
}

// makeFile writes random bytes and returns their hash.
func makeFile(ctx context.Context, path string, size units.Bytes, seed uint64) (xxh3.Uint128, error) {
	file, err := os.Create(path)
	if err != nil {
		return xxh3.Uint128{}, err
	}
	random, hash, block := rand.NewPCG(seed, 0), xxh3.New(), make([]byte, units.MiB)
	for left := size; left > 0 && err == nil; left -= units.MiB {
		for i := 0; i < len(block); i += 8 {
			binary.LittleEndian.PutUint64(block[i:], random.Uint64())
		}
		if _, err = io.MultiWriter(file, hash).Write(block[:min(left, units.MiB)]); err == nil {
			err = context.Cause(ctx)
		}
	}
	return hash.Sum128(), errors.Join(err, file.Close())
}

func hashFile(path string) (xxh3.Uint128, error) {
	file, err := os.Open(path)
	if err != nil {
		return xxh3.Uint128{}, err
	}
	hash := xxh3.New()
	_, err = io.Copy(hash, file)
	return hash.Sum128(), errors.Join(err, file.Close())
}
