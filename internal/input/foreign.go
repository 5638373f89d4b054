package input

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/byteclock/byteclock/internal/capture"
)

// headLen is the size of a tar header, whose mark lies furthest in.
const headLen = 512

const (
	convert = "convert it with: editcap -F pcapng OLD NEW.pcapng"
	extract = "extract the file from it"
	expand  = "decompress it first, or use gzip, zstd, lz4, xz or bzip2"
)

// foreign lists formats that people take for captures or tables, by the bytes
// at an offset.
var foreign = []struct {
	at                  int
	magic, name, remedy string
}{
	{0, "PK\x03\x04", "a workbook or a zip archive", "save the sheet as CSV, or extract the capture"},
	{0, "\xd0\xcf\x11\xe0", "a workbook", "save the sheet as CSV"},
	{0, "7z\xbc\xaf\x27\x1c", "a 7-Zip archive", extract},
	{0, "Rar!\x1a\x07", "a RAR archive", extract},
	{257, "ustar\x00", "a tar archive", extract},
	{257, "ustar  \x00", "a tar archive", extract},
	{0, "\x1f\x9d", "in the .Z format of compress", expand},
	{0, "LZIP", "compressed with lzip", expand},
	{0, "\x89LZO", "compressed with lzop", expand},
	{0, "\x5d\x00\x00", "in the old .lzma format", expand},
	{0, "\xff\x06\x00\x00sNaPpY", "compressed with Snappy", expand},
	{0, "snoop\x00\x00\x00", "a Sun snoop capture", convert},
	{0, "GMBU", "a Microsoft Network Monitor capture", convert},
	{0, "RTSS", "a Microsoft Network Monitor capture", convert},
	{0, "XCP\x00", "a NetXray or Windows Sniffer capture", convert},
	{0, "TRSNIFF data", "a DOS Sniffer capture", convert},
	{0, "\x7fver", "an OmniPeek capture", convert},
	{0, "ObserverPktBuffer", "a Viavi Observer capture", convert},
	{0, "\xaa\xaa\xaa\xaa", "a 5View capture", convert},
	{0, "\x05VNF", "a Visual Networks capture", convert},
	{0, "iptrace ", "an AIX iptrace capture", convert},
	{0, "TR\x00\x64\x00", "an HP-UX nettl trace", convert},
	{0, "LOGG", "a Vector BLF log", convert},
	{0, "btsnoop\x00", "a Bluetooth btsnoop log", "capture IP traffic with tcpdump -w"},
}

// printedPackets matches how tcpdump begins when it is not given -w.
var printedPackets = regexp.MustCompile(`^(tcpdump: |\d\d:\d\d:\d\d\.\d{6,9} .*\b(IP6?|ARP,|ethertype) )`)

// refuseForeign returns an error that names the format, if it is one of these.
func refuseForeign(head []byte) error {
	if capture.Detect(head) {
		return nil // Its packets may hold any mark.
	}
	for _, f := range foreign {
		if len(head) > f.at && bytes.HasPrefix(head[f.at:], []byte(f.magic)) && !isText(head) {
			return fmt.Errorf("this is %s, which is not read; %s", f.name, f.remedy)
		}
	}
	if printedPackets.Match(head) {
		return errors.New("this is the text that tcpdump prints; capture with tcpdump -w FILE")
	}
	return nil
}

// isText prevents a text file that happens to begin with a format's magic number from being
// taken for that format.
func isText(head []byte) bool {
	return !slices.ContainsFunc(head, func(b byte) bool { return b < ' ' && b != '\t' && b != '\n' && b != '\r' })
}
