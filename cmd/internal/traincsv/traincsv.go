// Package traincsv reads and writes probe trains as CSV, one row for each probe:
//
//	train,send_ns,recv_ns,bytes
//
// An empty recv_ns is a lost probe. That header is version 1 of the format; any
// later one will add a "version" column. The package touches only the streams
// that it is given.
package traincsv

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"strconv"

	"github.com/byteclock/byteclock/estimator"
	"github.com/byteclock/byteclock/internal/units"
)

const (
	columnTrain     = "train"
	columnSend      = "send_ns"
	columnReceive   = "recv_ns"
	columnBytes     = "bytes"
	columnAvailable = "available_bps"
	columnVersion   = "version"

	// maxProbes bounds the memory that one train can take, and maxTrains that of a file's train numbers.
	maxProbes, maxTrains = 1 << 20, 1 << 24
	// No frame is smaller or larger than these, however it is counted.
	leastBytes, mostBytes = 20, 1 << 20
	// maxTime keeps differences of times inside an int64.
	maxTime = 1 << 62
)

// Train is the rows that share a train number, in sending order.
type Train struct {
	ID     int64
	Probes []estimator.Probe
	// Available is the truth, if the file has an available_bps column.
	Available units.Rate
}

// Read yields a file's trains as it reads them. An error, which names the line, ends them.
func Read(r io.Reader) iter.Seq2[Train, error] {
	return func(yield func(Train, error) bool) {
		if err := read(r, func(t Train) bool { return yield(t, nil) }); err != nil {
			yield(Train{}, err)
		}
	}
}

func read(r io.Reader, yield func(Train) bool) error {
	t, err := openTable(r, columnTrain, columnSend, columnReceive, columnBytes)
	if err != nil {
		return err
	}
	var train Train
	finish := func() bool {
		slices.SortStableFunc(train.Probes, func(a, b estimator.Probe) int { return cmp.Compare(a.Sent, b.Sent) })
		return yield(train)
	}
	seen := map[int64]bool{}
	for {
		id, probe, err := nextProbe(t)
		switch {
		case errors.Is(err, io.EOF) && len(seen) == 0:
			return fmt.Errorf("line %d: the header has no rows under it", t.above)
		case errors.Is(err, io.EOF):
			finish()
			return nil
		case err != nil:
			return err
		case len(train.Probes) == maxProbes && id == train.ID:
			return t.errorf("train %d has more than %d probes", id, maxProbes)
		case len(seen) > 0 && id == train.ID:
		case seen[id]:
			return t.errorf("train %d appears again after other trains; sort the rows by train", id)
		case len(seen) == maxTrains:
			return t.errorf("the file has more than %d trains; split it", maxTrains)
		case len(seen) > 0 && !finish():
			return nil
		default:
			seen[id], train = true, Train{ID: id, Probes: make([]estimator.Probe, 0, min(len(train.Probes), 1024))}
		}
		train.Probes = append(train.Probes, probe)
		if column := t.column(columnAvailable); !isBlank(t.cell(column)) {
			if train.Available, err = t.rate(column); err != nil {
				return err
			}
		}
	}
}

func nextProbe(t *table) (id int64, probe estimator.Probe, err error) {
	if err := t.next(); err != nil {
		return 0, probe, err
	}
	if version := t.cell(t.column(columnVersion)); version != "" && version != "1" {
		return 0, probe, t.errorf("format version %.20q; this build reads version 1", version)
	}
	field := func(name string, least, most int64) (value int64) {
		if err == nil {
			value, err = t.integer(t.column(name), least, most)
		}
		return value
	}
	id = field(columnTrain, math.MinInt64, math.MaxInt64)
	probe.Sent = units.Time(field(columnSend, -maxTime, maxTime))
	if probe.Lost = isBlank(t.cell(t.column(columnReceive))); !probe.Lost {
		probe.Arrived = units.Time(field(columnReceive, -maxTime, maxTime))
	}
	probe.Size = units.Bytes(field(columnBytes, leastBytes, mostBytes))
	return id, probe, err
}

// rate needs no more digits than a spreadsheet keeps.
func (t *table) rate(column int) (units.Rate, error) {
	if rate, err := units.ParseRate(t.cell(column)); err == nil {
		return rate, nil
	}
	value, err := t.integer(column, 0, math.MaxInt64)
	return units.Rate(value), err
}

// ReadTruth reads the true available bandwidth of each train: train,available_bps.
func ReadTruth(r io.Reader) (map[int64]units.Rate, error) {
	t, err := openTable(r, columnTrain, columnAvailable)
	if err != nil {
		return nil, err
	}
	truth := map[int64]units.Rate{}
	for {
		if err := t.next(); errors.Is(err, io.EOF) {
			return truth, nil
		} else if err != nil {
			return nil, err
		}
		id, err := t.integer(t.column(columnTrain), math.MinInt64, math.MaxInt64)
		if err != nil {
			return nil, err
		}
		if len(truth) == maxTrains {
			return nil, t.errorf("the file has more than %d trains; split it", maxTrains)
		}
		if _, again := truth[id]; again {
			return nil, t.errorf("train %d appears twice", id)
		}
		if truth[id], err = t.rate(t.column(columnAvailable)); err != nil {
			return nil, err
		}
	}
}

// Writer numbers trains from 0 and writes them.
type Writer struct {
	out  *bufio.Writer
	next int
}

// NewWriter writes the header with the first call of Write.
func NewWriter(w io.Writer) *Writer {
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "%s,%s,%s,%s\n", columnTrain, columnSend, columnReceive, columnBytes)
	return &Writer{out: out}
}

// Write appends whole trains and flushes them.
func (w *Writer) Write(trains ...[]estimator.Probe) error {
	for _, train := range trains {
		for _, p := range train {
			arrived := ""
			if !p.Lost {
				arrived = strconv.FormatInt(int64(p.Arrived), 10)
			}
			fmt.Fprintf(w.out, "%d,%d,%s,%d\n", w.next, p.Sent, arrived, p.Size)
		}
		w.next++
	}
	return w.out.Flush()
}
