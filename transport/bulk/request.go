package bulk

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/byteclock/byteclock/transport/bulk/internal/pattern"
	"github.com/byteclock/byteclock/transport/bulk/internal/wire"
)

const requestPatience = 30 * time.Second

// terms are the options and the protocol version that the two ends have agreed on.
type terms struct {
	options   Options
	listing   bool // it is a List
	rules     pattern.Rules
	requested pattern.Version1 // the patterns in the Request, which any server applies
	only      selection

	modern atomic.Bool // both ends speak version 2
	needs  []string    // the client's options that a server of version 1 cannot serve
}

// An option goes by the name of its flag.
const (
	optionExclude = "exclude"
	optionOnly    = "files-from"
	optionShard   = "shard"
)

// switches returns the boolean options, by name, that the receiver acts on, or else those that
// the sender does.
func (t *terms) switches(receiver bool) map[string]*bool {
	o := &t.options
	if receiver {
		return map[string]*bool{
			"compare=time": &o.CompareTime, "update": &o.Update, "ignore-existing": &o.IgnoreExisting,
			"no-perms": &o.NoPerms, "mkpath": &o.MakePath, "delete": &o.Delete,
		}
	}
	// The sender must know of "delete" too: version 1 lists a folder once for each source that
	// has it, so the receiver would delete the other sources' files.
	return map[string]*bool{"copy-links": &o.FollowLinks, "list": &t.listing, "delete": &o.Delete}
}

// forServer returns the options that the server must act on.
func (t *terms) forServer(upload bool) map[string][]string {
	options := map[string][]string{}
	for name, on := range t.switches(upload) {
		if *on {
			options[name] = nil
		}
	}
	if !upload && t.options.Only != nil {
		options[optionOnly] = t.options.Only
	}
	if !upload && t.options.Shards > 0 {
		options[optionShard] = []string{strconv.Itoa(t.options.Shard), strconv.Itoa(t.options.Shards)}
	}
	return options
}

// trees reports whether folders and links may be listed.
func (t *terms) trees() bool { return t.options.Recursive || t.options.Only != nil || t.listing }

func (t *terms) excludes(in *trail, name string, folder bool) bool {
	if name == "" || len(t.rules)+len(t.requested) == 0 {
		return false
	}
	path := in.path(name)
	return t.rules.Excludes(path, folder) || t.requested.Excludes(path, folder)
}

// adopt takes up a request, and the options that came with it.
func (s *session) adopt(request *wire.Request) (err error) {
	s.summary.Upload = request.Upload
	for _, path := range request.Paths[:min(len(request.Paths), 8)] {
		s.summary.Paths = append(s.summary.Paths, shorten(printable(path)))
	}
	o := &s.options
	switch {
	case o.Shards != 0 && (o.Shard < 0 || o.Shard >= o.Shards):
		return fmt.Errorf("there is no shard %d of %d", o.Shard, o.Shards)
	case o.Delete && (o.Shards != 0 || o.Only != nil):
		return errors.New("a copy of part of a tree cannot delete")
	}
	if s.requested, err = pattern.ParseVersion1(request.Exclude); err != nil {
		return err
	}
	if s.rules, err = pattern.Parse(o.Exclude); err != nil {
		return err
	}
	s.only, err = selectPaths(o.Only, &s.memory)
	return err
}

// ask opens a transfer. It speaks version 2 from the start only if the server
// has to, so that anything else works with a server of version 1.
func (s *session) ask(upload bool, paths []string) error {
	request := &wire.Request{Upload: upload, Recursive: s.options.Recursive || upload && s.trees(), DryRun: s.options.DryRun, Paths: paths}
	options := s.forServer(upload)
	s.needs = slices.Sorted(maps.Keys(options))
	if upload && s.options.Summed != nil {
		s.needs = append(s.needs, "manifest")
	}
	if !upload {
		portable := pattern.Portable(s.options.Exclude)
		request.Exclude = portable[:min(len(portable), wire.MaxPatterns-1)]
	}
	if (!upload || s.options.Delete) && len(request.Exclude) < len(s.options.Exclude) {
		options[optionExclude] = s.options.Exclude
	}
	if err := s.adopt(request); err != nil {
		return err
	}
	switch {
	case len(s.needs) > 0:
		s.out.Greet(wire.Latest)
	case len(options) > 0:
		request.Exclude = append(request.Exclude, wire.OfferOptions)
	default:
		request.Exclude = append(request.Exclude, wire.Offer)
	}
	err := s.say(request)
	if err == nil && len(s.needs) == 0 && len(options) > 0 {
		err = s.greeting()
	}
	if err == nil && (len(s.needs) > 0 || s.modern.Load()) {
		err = s.sayOptions(options)
	}
	s.working() // never stopped: a client keeps its session alive until its user gives up
	return err
}

func (s *session) sayOptions(options map[string][]string) error {
	for name, values := range options {
		for first := true; first || len(values) > 0; first = false {
			n := min(len(values), wire.MaxValues)
			if err := s.out.Put(&wire.Option{Name: name, Values: values[:n]}); err != nil {
				return err
			}
			values = values[n:]
		}
	}
	return s.say(&wire.Option{})
}

// greeting learns the peer's version, if it is not yet known.
func (s *session) greeting() error {
	if s.in.Version() != 0 {
		return nil
	}
	if err := s.in.Greeting(); err != nil {
		return err
	}
	if s.in.Version() > 1 {
		s.modern.Store(true)
	} else if len(s.needs) > 0 {
		needs := strings.Replace("--"+strings.Join(s.needs, " and --"), "--list", "ls", 1)
		return s.broken(caused{causeVersion, fmt.Errorf("the server's byteclock is too old for %s; upgrade it", needs)})
	}
	return nil
}

// hear reads a client's request and options.
func (s *session) hear() (*wire.Request, error) {
	silence := time.AfterFunc(requestPatience, func() { s.cancel(errors.New("no request came")) })
	defer silence.Stop()
	if err := s.greeting(); err != nil {
		return nil, err
	}
	hasOptions := s.modern.Load()
	if hasOptions {
		s.out.Greet(wire.Latest)
	}
	message, err := s.next()
	if err != nil {
		return nil, err
	}
	request, ok := message.(*wire.Request)
	if !ok {
		return nil, wire.Violation("no request")
	}
	if offer := slices.IndexFunc(request.Exclude, func(p string) bool { return p == wire.Offer || p == wire.OfferOptions }); offer >= 0 {
		s.modern.Store(true)
		s.out.Greet(wire.Latest)
		if request.Exclude[offer] == wire.OfferOptions {
			hasOptions, err = true, s.out.Flush()
		}
		request.Exclude = slices.Delete(request.Exclude, offer, offer+1)
	}
	if err == nil && hasOptions {
		err = s.hearOptions(request.Upload, silence)
	}
	if err != nil {
		return nil, err
	}
	s.options.Recursive, s.options.DryRun = request.Recursive, request.DryRun
	return request, s.adopt(request)
}

func (s *session) hearOptions(upload bool, silence *time.Timer) error {
	switches := s.switches(upload)
	for cost := int64(0); ; silence.Reset(requestPatience) {
		message, err := s.next()
		if err != nil {
			return err
		}
		option, ok := message.(*wire.Option)
		if !ok {
			return wire.Violation("a frame among the options")
		}
		size := int64(wire.ValueCost)
		for _, value := range option.Values {
			size += int64(wire.ValueCost + len(value))
		}
		if cost += size; cost > wire.MaxOptions {
			return wire.Violation("more than %d MiB of patterns and names", wire.MaxOptions>>20)
		}
		switch o := &s.options; {
		case !s.memory.reserve(size):
			return errNoMemory
		case option.Name == "":
			return nil
		case switches[option.Name] != nil:
			*switches[option.Name] = true
		case option.Name == optionExclude:
			o.Exclude = append(o.Exclude, option.Values...)
		case option.Name == optionOnly && !upload:
			if o.Only = append(o.Only, option.Values...); o.Only == nil {
				o.Only = []string{}
			}
		case option.Name == optionShard && !upload:
			if _, err := fmt.Sscan(strings.Join(option.Values, " "), &o.Shard, &o.Shards); err != nil {
				return wire.Violation("a shard that is not two numbers")
			}
		default:
			return caused{causeVersion, fmt.Errorf("this byteclock is too old for --%s; upgrade it", printable(option.Name))}
		}
	}
}
