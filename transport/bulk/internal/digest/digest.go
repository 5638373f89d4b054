// Package digest sums a file's content in a way that suits resuming and holes.
//
// Each 4 KiB page is hashed with XXH3-128 (Collet, xxHash specification 0.2),
// the hash is hashed again with the page's offset, and the results are added:
// Bellare and Micciancio's AdHash ("A new paradigm for collision-free hashing",
// 1997). A page of zeros adds nothing, so a hole costs no time, and the whole
// state is the 16-byte sum. It detects accidents, not forgery; the connection
// authenticates the peer.
package digest

import (
	"bytes"
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// Page is the unit of hashing. Data is added at multiples of it.
const Page = 4096

// Sum is the digest of the pages added so far. The zero Sum is that of no data.
type Sum struct{ Hi, Lo uint64 }

var zeros [Page]byte

// Add includes data, which lies at offset in its file. Only the file's last
// piece may end inside a page.
func (s *Sum) Add(offset int64, data []byte) {
	var placed [24]byte
	for ; len(data) > 0; offset += Page {
		page := data[:min(Page, len(data))]
		data = data[len(page):]
		if bytes.Equal(page, zeros[:len(page)]) {
			continue
		}
		content := xxh3.Hash128(page).Bytes()
		copy(placed[:], content[:])
		binary.BigEndian.PutUint64(placed[16:], uint64(offset))
		term := xxh3.Hash128(placed[:])
		s.Hi += term.Hi
		s.Lo += term.Lo
	}
}

// Include adds the sum of other pages of the same file.
func (s *Sum) Include(other Sum) { s.Hi, s.Lo = s.Hi+other.Hi, s.Lo+other.Lo }

// Of fingerprints a name together with some numbers.
func Of(name string, numbers ...uint64) Sum {
	var space [128]byte
	text := space[:0]
	for _, number := range numbers {
		text = binary.BigEndian.AppendUint64(text, number)
	}
	return Sum(xxh3.Hash128(append(text, name...)))
}
