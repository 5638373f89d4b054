package pattern

import (
	"errors"
	"fmt"
	"strings"
)

// A glob is a compiled pattern. It works on bytes, as rsync's does.
type glob []token

type token struct {
	set   *byteSet // the bytes that it matches, unless it is a literal
	char  byte
	stars uint8 // 1 for "*", and 2 for "**", which also crosses slashes
}

type byteSet [4]uint64

func (s *byteSet) add(from, to byte) {
	for c := int(from); c <= int(to); c++ {
		s[c/64] |= 1 << (c % 64)
	}
}

func (s *byteSet) has(c byte) bool { return s[c/64]&(1<<(c%64)) != 0 }

var anyByte = &byteSet{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

// classes are POSIX's in the C locale, as pairs of first and last bytes.
var classes = map[string]string{
	"alnum": "09AZaz", "alpha": "AZaz", "blank": "\t\t  ", "cntrl": "\x00\x1f\x7f\x7f", "digit": "09", "graph": "!~",
	"lower": "az", "print": " ~", "punct": "!/:@[`{~", "space": "\t\r  ", "upper": "AZ", "xdigit": "09AFaf",
}

var errUnfinished = errors.New("syntax error in pattern")

func compile(text string) (g glob, err error) {
	for text != "" {
		next := token{char: text[0]}
		switch text = text[1:]; next.char {
		case '*':
			rest := strings.TrimLeft(text, "*")
			next.stars, text = uint8(min(1+len(text)-len(rest), 2)), rest
		case '?':
			next.set = anyByte
		case '[':
			next.set, text, err = compileSet(text)
		case '\\':
			next.char, text, err = takeByte(`\` + text)
		}
		if err != nil {
			return nil, err
		}
		g = append(g, next)
	}
	return g, nil
}

// takeByte returns the first byte of text, which a backslash may precede.
func takeByte(text string) (char byte, rest string, err error) {
	if text = strings.TrimPrefix(text, `\`); text == "" {
		return 0, "", errUnfinished
	}
	return text[0], text[1:], nil
}

// compileSet reads what follows a "[".
func compileSet(text string) (set *byteSet, rest string, err error) {
	set = new(byteSet)
	negated := strings.HasPrefix(text, "!") || strings.HasPrefix(text, "^")
	if negated {
		text = text[1:]
	}
	for first := true; first || !strings.HasPrefix(text, "]"); first = false {
		if inside, after, _ := strings.Cut(text, "]"); len(inside) > 2 && strings.HasPrefix(inside, "[:") && strings.HasSuffix(inside, ":") {
			ranges, known := classes[inside[2:len(inside)-1]]
			if !known {
				return nil, "", fmt.Errorf("there is no class %s]", inside)
			}
			for text = after; ranges != ""; ranges = ranges[2:] {
				set.add(ranges[0], ranges[1])
			}
			continue
		}
		var from, to byte
		if from, text, err = takeByte(text); err == nil && len(text) > 1 && text[0] == '-' && text[1] != ']' {
			to, text, err = takeByte(text[1:])
		}
		if err != nil {
			return nil, "", err
		}
		set.add(from, max(from, to))
	}
	if negated {
		for i := range set {
			set[i] = ^set[i]
		}
	}
	return set, text[1:], nil
}

func (t token) takes(c byte) bool {
	if t.set != nil {
		return c != '/' && t.set.has(c)
	}
	return c == t.char
}

// matches backtracks only to the latest "*", and when that meets a slash to the
// latest "**", so no pattern takes exponential time.
func (g glob) matches(text string) bool {
	type place struct{ token, char int }
	var at place
	star, deep := place{token: -1}, place{token: -1}
	for at.token < len(g) || at.char < len(text) {
		switch more := at.token < len(g); {
		case more && g[at.token].stars == 1:
			at.token++
			star = at
		case more && g[at.token].stars == 2:
			at.token++
			deep, star.token = at, -1
		case more && at.char < len(text) && g[at.token].takes(text[at.char]):
			at = place{at.token + 1, at.char + 1}
		case star.token >= 0 && star.char < len(text) && text[star.char] != '/':
			star.char++
			at = star
		case deep.token >= 0 && deep.char < len(text):
			deep.char++
			at, star.token = deep, -1
		default:
			return false
		}
	}
	return true
}
