package overssh

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/byteclock/byteclock/internal/hostname"
)

// lookupWait bounds the resolver, which may know nothing of a host behind a jump host.
const lookupWait = 2 * time.Second

// Target says what to run, and where.
type Target struct {
	// ssh is the local command, in words.
	ssh []string
	// user is empty, or ends in "@".
	user, host string
	// program is the far end's byteclock, as its shell reads it.
	program string
	family  hostname.Family
}

// NewTarget checks what the user typed: the ssh command, "[user@]host", and the far end's program.
func NewTarget(command, destination, program string, family hostname.Family) (Target, error) {
	words, err := splitWords(command)
	if err != nil {
		return Target{}, fmt.Errorf("--ssh-command: %w", err)
	}
	at := strings.LastIndex(destination, "@") + 1
	t := Target{words, destination[:at], strings.Trim(destination[at:], "[]"), program, family}
	// ssh would take a leading dash for an option, and may pass a name to a ProxyCommand's shell.
	for _, name := range []string{t.user, t.host} {
		if strings.HasPrefix(name, "-") || strings.ContainsAny(name, "'`\"$;&<>|(){} ") || strings.ContainsFunc(name, unicode.IsControl) {
			return Target{}, fmt.Errorf("%q is not [USER@]HOST", destination)
		}
	}
	if _, err := netip.ParseAddr(t.host); t.host == "" || t.user == "@" || (err != nil && strings.Contains(t.host, ":")) {
		return Target{}, fmt.Errorf(`%q is not [USER@]HOST; ssh's own port goes in --ssh-command "ssh -p PORT"`, destination)
	}
	return t, nil
}

// splitWords reads quotes and backslashes as a shell does, and expands nothing.
func splitWords(text string) (words []string, err error) {
	var word []rune
	var quote rune
	inWord, escaped := false, false
	for _, r := range text {
		switch {
		case escaped:
			if escaped = false; quote == '"' && !strings.ContainsRune("\"\\$`", r) {
				word = append(word, '\\')
			}
			word = append(word, r)
		case r == '\\' && quote != '\'':
			escaped = true
		case quote != 0 && r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote = r
		case quote == 0 && unicode.IsSpace(r):
			if inWord {
				words = append(words, string(word))
			}
			word, inWord = nil, false
			continue
		default:
			word = append(word, r)
		}
		inWord = true
	}
	if inWord {
		words = append(words, string(word))
	}
	switch {
	case quote != 0 || escaped:
		return nil, errors.New("a quote is not closed")
	case len(words) == 0:
		return nil, errors.New("it is empty")
	}
	return words, nil
}

// isOpenSSH is false for a wrapper, which may know none of its options.
func (t Target) isOpenSSH() bool { return filepath.Base(t.ssh[0]) == "ssh" }

func (t Target) arguments() []string {
	args := slices.Clone(t.ssh[1:])
	if t.isOpenSSH() {
		// As in scp: a terminal would garble the channel, and a host's set-up for logins has no place here.
		args = append(args, "-T", "-x", "-oRemoteCommand=none", "-oClearAllForwardings=yes", "-oPermitLocalCommand=no")
		if t.family != hostname.Any {
			args = append(args, "-"+t.family.Version())
		}
	}
	return append(args, t.user+t.host)
}

// lookup resolves the host as ssh does, through its aliases. It may find nothing.
func (t Target) lookup(ctx context.Context) []netip.Addr {
	host := t.host
	if t.isOpenSSH() {
		settings, _ := exec.CommandContext(ctx, t.ssh[0], append([]string{"-G"}, t.arguments()...)...).Output() // the name stands as typed
		for line := range strings.Lines(string(settings)) {
			if name, found := strings.CutPrefix(line, "hostname "); found {
				host = strings.TrimSpace(name)
			}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, lookupWait)
	defer cancel()
	addrs, _ := hostname.Lookup(ctx, host, t.family) // the far end names an address too
	return addrs
}

// candidates orders the addresses at which the far end's UDP port may be. Its own
// view of its address may be a private one, so it leads only if the resolver agrees.
func (t Target) candidates(resolved []netip.Addr, answer Answer) []netip.AddrPort {
	own := answer.SSHAddress.Addr().Unmap()
	if i := slices.Index(resolved, own); i >= 0 {
		resolved = slices.Insert(slices.Delete(resolved, i, i+1), 0, own)
	} else if own.IsGlobalUnicast() && t.family.Allows(own) {
		resolved = append(resolved, own)
	}
	return hostname.WithPort(resolved, answer.Port)
}
